"""The listing's format, and what a receiver refuses."""

import random
import subprocess
import sys
from contextlib import suppress

import pytest

from _sketchcast_node.folders import listing as listings
from _sketchcast_node.folders.listing import EMPTY, BadListingError, Entry, Folder, Listing
from tests.folders.kit import edited, listing_of, tree_of


def outline(*shapes):
    return b"".join(b"\0".join(shape) + b"\0\0" for shape in shapes)


HOSTILE = {
    "absolute": (outline([b"755", b"f644/etc/passwd"]), "malformed entry"),
    "climbing": (outline([b"755", b"f644../x"]), "malformed entry"),
    "parent": (outline([b"755", b"d.."], [b"755", b"f644x"]), "is not a name"),
    "itself": (outline([b"755", b"l./x"]), "is not a name"),
    "nameless": (outline([b"755", b"f644"]), "malformed entry"),
    "repeated": (outline([b"755", b"f644a", b"f644a"]), "listed twice"),
    "link and folder": (outline([b"755", b"la//tmp", b"da"], [b"755", b"f644x"]), "listed twice"),
    "through a link": (outline([b"755", b"la//tmp", b"f644a/x"]), "malformed entry"),
    "below a link": (outline([b"755", b"la//tmp"], [b"755", b"f644x"]), "has no name"),
    "unsorted": (outline([b"755", b"f644b", b"f644a"]), "out of order"),
    "no target": (outline([b"755", b"la/"]), "malformed entry"),
    "set-id folder": (outline([b"4755"]), "malformed"),
    "device": (outline([b"755", b"cnull"]), "malformed entry"),
    "folder missing": (outline([b"755", b"da"]), "malformed"),
    "long name": (outline([b"755", b"f644" + b"n" * 256]), "more than 255 bytes"),
    "long target": (outline([b"755", b"la/" + b"t" * 4096]), "target of more than"),
    "long path": (outline(*[[b"755", b"d" + b"n" * 255]] * 17, [b"755"]), "path of more than"),
    "deep": (outline(*[[b"755", b"da"]] * 129, [b"755"]), "more than 128 folders deep"),
    "cut short": (b"755\0f644a", "malformed"),
    "empty": (b"", "malformed"),
}


@pytest.mark.parametrize("case", HOSTILE)
def test_a_hostile_outline_is_refused(case):
    text, reason = HOSTILE[case]
    with pytest.raises(BadListingError, match=reason):
        Listing.parse(text)


def test_the_limits_themselves_are_allowed():
    assert len(Listing.parse(outline(*[[b"755", b"da"]] * 128, [b"755"])).folders) == 129
    longest = Listing.parse(outline(*[[b"755", b"d" + b"n" * 255]] * 16, [b"755"]))
    assert max(map(len, longest.folders)) == 4095


def test_too_many_entries_are_refused(monkeypatch):
    monkeypatch.setattr(listings, "MAX_ENTRIES", 3)
    listing_of(tree_of({"a/b": b"", "c": b""})).check()
    with pytest.raises(BadListingError, match="more than 3 entries"):
        listing_of(tree_of({"a/b": b"", "c": b"", "d": b""})).check()


def test_set_id_and_sticky_bits_are_dropped():
    folder = Folder.of(0o3777, [Entry(b"su", "file", 0o6755, 0, bytes(32))])
    assert (folder.mode, next(folder.entries()).mode) == (0o777, 0o755)


def test_a_name_cannot_smuggle_in_a_record():
    with pytest.raises(BadListingError, match="NUL"):
        Folder.of(0o755, [Entry(b"a\0f644b", "folder")])


@pytest.mark.parametrize("seed", range(10))
def test_a_listing_survives_its_format(seed):
    tree = edited(None, random.Random(seed), 150)
    listing = listing_of(tree)
    again = Listing.parse(listing.outline()).filled(listing.contents(), EMPTY)
    assert (again.folders, again.digest) == (listing.folders, listing.digest)
    assert listing.entry_count == len(tree) - 1
    members = [listing.member(number) for number in range(listing.file_count)]
    files = {path: (facts[1], len(facts[2])) for path, facts in tree.items() if facts[0] == "file"}
    assert {member.path: (member.mode, member.size) for member in members} == files
    for path in tree.keys() - {b""}:
        folder, name = listings.split(path)
        found = listing.folders[folder].file(name)
        assert bool(found) == (path in files)
        assert not found or members[listing.numbers_in(folder)[found[0]]].path == path


def test_a_mutated_outline_is_refused_or_harmless():
    rng = random.Random(0)
    valid, accepted = listing_of(edited(None, rng, 40)).outline(), 0
    for _ in range(1500):
        at = rng.randrange(len(valid))
        text = valid[:at] + rng.choice([b"", b"\0", b"/", b"..", b"d", b"l"]) + valid[at + 1 :]
        with suppress(BadListingError):
            listing = Listing.parse(text)
            accepted += 1
            assert listing.outline() == text
            for folder in listing.folders.values():
                names = [entry.name for entry in folder.entries()]
                assert names == folder.names() == sorted(set(names) - {b"", b".", b".."})
                assert not any(b"/" in name for name in names)
    assert accepted


def test_the_listing_imports_nothing_heavy():
    code = "import sys, _sketchcast_node.folders.listing; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "pydantic", "aiohttp"} & set(modules)
