import os

import pytest

from _sketchcast_node.capture.exclusion import Exclusion
from _sketchcast_node.errors import SketchcastError


@pytest.mark.parametrize(
    ("pattern", "covered", "spared"),
    [
        ("*.tmp", "a.tmp .tmp d/e/a.tmp x.tmp/ \udcff\n.tmp", "a.tmpx a.TMP"),
        (".git", ".git/ d/.git", "agit .github/"),
        ("build/", "build/ d/build/", "build"),
        ("/build", "build build/", "d/build"),
        ("./build", "build", "d/build"),
        ("a/*.o", "a/x.o", "a/b/x.o b/a/x.o"),
        ("**/cache", "cache a/b/cache/", "a/cached"),
        ("a/**/z", "a/z a/b/c/z", "a/bz b/a/z"),
        ("a/**", "a/b a/b/c", "a/ ab"),
        ("?.[ch]", "é.c x.h", "xy.c x.o"),
        ("[!a-c]*", "d -", "a bb"),
        ("[]x]", "] x", "["),
        (r"\*[", "*[", "a["),
        ("*a*b*c", "abc xaxbxcxc", "acb"),
        ("*a" * 30 + "b", "a" * 30 + "b", "a" * 200),
    ],
)
def test_patterns(pattern, covered, spared):
    def covers(path):
        name = os.fsencode(path.rstrip("/"))
        return Exclusion(["other", pattern]).covers(name, is_folder=path.endswith("/"))

    assert all(map(covers, covered.split(" "))) and not any(map(covers, spared.split(" ")))


@pytest.mark.parametrize("pattern", ["", "/", ".", "../x", "!keep", "[z-a]"])
def test_a_pattern_that_could_not_do_what_it_seems_to_is_refused(pattern):
    with pytest.raises(SketchcastError, match="--exclude"):
        Exclusion([pattern])
