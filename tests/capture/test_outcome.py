import pytest

from _sketchcast_coordinator.client.outcome import published_line


def link(tail, head, count, way):
    return {"from": tail, "to": head, "bytes": count, "form": "sketch", "way": way}


FILE = {"name": "a", "kind": "file", "version": 2, "size": 10**7, "uploaded": 900, "links": []}
STRIPED = [
    link("s", "r", 700, "aligned"),
    link("r", "t", 600, "aligned"),
    link("s", "t", 399, "aligned"),
]


@pytest.mark.parametrize(
    ("facts", "line"),
    [
        (
            {"links": STRIPED, "terminals": {"t": "stored"}},
            "a version 2 (10 MB) is at every terminal: aligned with the old copy,"
            " at most 999 B to each (99.99% saved), 1.7 kB on all links, 900 B to the source",
        ),
        (
            {
                "links": [link("s", "t", 10**7, "whole")],
                "terminals": {"t": "stored", "u": "offline"},
            },
            "a version 2 (10 MB) is at the source and 1 of 2 terminals (u offline): whole,"
            " at most 10 MB to each, 10 MB on all links, 900 B to the source",
        ),
        (
            {"kind": "folder", "terminals": dict.fromkeys("tuvwx", "behind")},
            "a version 2 (a folder of 10 MB) is at the source and 0 of 5 terminals"
            " (t behind, u behind, v behind, and 2 more): 900 B to the source",
        ),
        ({"kind": "removed", "terminals": {"t": "stored"}}, "a is removed at every terminal"),
        (
            {"terminals": {}},
            "a version 2 (10 MB) is at the source alone, as no terminal takes it yet:"
            " 900 B to the source",
        ),
        ({}, "a version 2 (10 MB) is at every terminal: 900 B to the source"),
    ],
)
def test_the_line_says_where_a_version_is_how_it_went_and_what_that_saved(facts, line):
    assert published_line(FILE | facts) == line
