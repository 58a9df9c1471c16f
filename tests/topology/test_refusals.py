"""Every fault is refused with its file, its line and its cause."""

import random
from pathlib import Path

import pytest

from _sketchcast_coordinator.topology import document
from _sketchcast_coordinator.topology.errors import TopologyError
from _sketchcast_coordinator.topology.reading import load_topology, parse_topology
from _sketchcast_coordinator.topology.writing import dump_topology
from _sketchcast_node.limits import MAX_LINKS, MAX_NODES, MAX_TERMINALS, MAX_TOPOLOGY_BYTES

GOOD = """\
source: s
terminals: [t]
rounds: 100
links:
  - {from: s, to: a, capacity: 4}
  - {from: a, to: t, capacity: 0.1}
  - {from: s, to: t, capacity: 0.2}
"""


def refusal(text: str | bytes) -> TopologyError:
    with pytest.raises(TopologyError) as caught:
        parse_topology(text.encode() if isinstance(text, str) else text, "net.yaml")
    return caught.value


def with_line(number: int, text: str) -> str:
    lines = GOOD.splitlines()
    lines[number - 1 : number] = [text]
    return "\n".join(lines)


def link(fields: str) -> str:
    return f"  - {{{fields}}}"


FAULTS = [
    (1, "source: x", "unknown node: no link has the source 'x'"),
    (1, "source:", "lacks 'source'"),
    (1, "source: [s, a]", "one value, not a list"),
    (2, "terminals: [tt]", "did you mean 't'"),
    (2, "terminals: t, a", "a list needs brackets"),
    (2, "terminals: []", "terminals is empty"),
    (2, "terminals: [t, t]", "repeated"),
    (2, "terminals: [t, s]", "cannot also be a terminal"),
    (2, "terminals: [t, null]", "empty or null"),
    (3, "caches: [s]", "cannot also be a cache"),
    (3, "caches: [q]", "no link has the cache 'q'"),
    (3, "caches:", "write [] for no caches"),
    (3, "caches: [{node: a, cost: linear}]", "NODE: {kind: linear"),
    (3, "cache_cost: {weight: 2}", "a weight but no kind"),
    (3, "cache_cost: {kind: linear, weight: -1}", "negative"),
    (3, "cache_cost: liner", "did you mean 'linear'"),
    (3, "cache-cost: linear", "did you mean 'cache_cost'"),
    (3, "Source: a", "'source' is repeated (first on line 1)"),
    (3, "rate: 0.3", "min-cut of 0.3 to the terminal 't', across a -> t (0.1), s -> t (0.2)"),
    (3, "rate: 5", "not below the min-cut"),
    (3, "rate: 0,2", "use a point for decimals"),
    (3, "rounds: 2.5", "whole number"),
    (3, "change: 5", "0.01 or 1%"),
    (3, "scheme: pass", "choose one of passthrough, paper"),
    (3, "unit: 10", "10 Mbit/s"),
    (3, "unit: 10 mb/s", "bits or bytes"),
    (3, "version: 2\nnew_key: 1", "unknown format version '2'"),
    (3, 'name: "a\\nb"', "one line"),
    (3, "name: *gone", "no finished anchor"),
    (3, "name: &self [*self]", "no finished anchor"),
    (3, "name: a\x07", "U+0007"),
    (3, "name: a: b", "not valid YAML"),
    (3, "// a note", "comment is no part of the format"),
    (5, "\t- {from: s, to: a, capacity: 4}", "no tab"),
    (5, "  - [s, a, 4]", "a link must be a mapping"),
    (5, link("from: s, to: a"), "lacks 'capacity'"),
    (5, link("from: s, to: a, capcity: 4"), "did you mean 'capacity'"),
    (5, link("from: s, to: a, capacity:4"), "a colon needs a space"),
    (5, link("from: s, to: a, capacity: 4, capacity: 5"), "repeated"),
    (5, link("from: s, to: a, capacity: 2,5"), "not 2,5"),
    (5, link("from: s, to: a, capacity: .nan"), "must be a number, not '.nan'"),
    (5, link("from: s, to: a, capacity: NaN"), "must be a number"),
    (5, link("from: s, to: a, capacity: .inf"), "must be a number"),
    (5, link("from: s, to: a, capacity: true"), "must be a number"),
    (5, link("from: s, to: a, capacity: 1e999"), "keep it between"),
    (5, link("from: s, to: a, capacity: -4"), "negative"),
    (5, link("from: s, to: a, capacity: 0"), "zero"),
    (5, link("from: s, to: a, capacity: 4 Mbps"), "under the key 'unit'"),
    (5, link("from: s, to: a, capacity: 4, delay: 20"), "with its unit"),
    (5, link("from: s, to: a, capacity: 4, delay: 20s"), "over the limit"),
    (5, link("from: s, to: a, capacity: 4, weight: 2"), "cost: {kind: linear, weight: 2}"),
    (5, link("from: s, to: ../a, capacity: 4"), "starts with a dot"),
    (5, link("from: s, to: a/b, capacity: 4"), "slash"),
    (5, link(f"from: s, to: {'a' * 129}, capacity: 4"), "longer than 128"),
    (5, link("source: s, target: a, capacity: 4"), "write 'from'"),
    (5, link("from: s, to: a, bandwidth: 4"), "write 'capacity'"),
    (5, link("from: s, to: a, capacity: 100m"), "must be a number"),
    (3, "rate: 1 kbit/s", "line 5 has a bare number"),
    (8, link("from: x, to: s, capacity: 1"), "leads into the source"),
    (8, link("from: a, to: a, capacity: 1"), "self-loop"),
    (8, link("from: s, to: a, capacity: 1"), "repeats that of line 5"),
    (8, link("from: x, to: t, capacity: 1"), "node 'x' is unreachable"),
    (8, link("from: s, to: A, capacity: 1"), "'A' and 'a' (line 5) differ only in case"),
    (8, link("from: é, to: e\u0301, capacity: 1"), "differ only in Unicode form"),
    (8, link("from: s, to: a\u200b, capacity: 1"), "'a\\u200b' and 'a'"),
    (8, "--- {source: s}", "second YAML document"),
]


@pytest.mark.parametrize(("line", "text", "cause"), FAULTS, ids=lambda value: str(value)[:50])
def test_a_fault_names_its_line(line, text, cause):
    message = str(refusal(with_line(line, text)))
    assert message.startswith(f"net.yaml, line {line}: ")
    assert cause in message


@pytest.mark.parametrize("two_way", [[], ["from: a, to: s"]])
def test_a_cycle_of_one_way_links_is_refused(two_way):
    more = ["from: t, to: b", "from: b, to: a", *two_way]
    text = GOOD + "\n".join(link(f"{ends}, capacity: 1") for ends in more)
    assert "line 9: the link b -> a closes the cycle a -> t -> b -> a" in str(refusal(text))


def test_an_unreachable_terminal_is_traced_to_the_node_that_nothing_feeds():
    text = with_line(8, link("from: x, to: u, capacity: 1")).replace("[t]", "[t, u]")
    assert "line 8: the terminal 'u' is unreachable from the source 's'" in str(refusal(text))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"# nothing\n", "empty"),
        (b"source: s\nterminals: [Z\xfcrich]", "line 2: the file is not UTF-8"),
        (b"graph [\n]", "sketchcast import"),
        (b"digraph { s -> t }", "sketchcast import"),
        (b"from,to\ns,t", "sketchcast import"),
        (b'{"directed": false, "nodes": []}', "sketchcast import"),
        (b"%YAML 1.9\n---\na: 1", "not valid YAML"),
        (b'name: "\\UFFFFFFFF"', "not valid YAML"),
    ],
)
def test_files_that_are_no_topology(data, cause):
    assert cause in str(refusal(data))


def test_paths_that_cannot_be_read(tmp_path):
    with pytest.raises(TopologyError, match=r"^buterfly: no such file \(did you mean 'butterfly'"):
        load_topology("buterfly")
    with pytest.raises(TopologyError, match="Is a directory"):
        load_topology(str(tmp_path))


def test_a_huge_file_is_refused_without_reading_it(tmp_path):
    path = tmp_path / "huge.yaml"
    with path.open("wb") as file:
        file.truncate(MAX_TOPOLOGY_BYTES << 16)
    with pytest.raises(TopologyError, match="limit of 2 MiB"):
        load_topology(str(path))


def star(leaves: int, terminals: int) -> str:
    links = "".join(f"- {{from: s, to: {i}, capacity: 1}}\n" for i in range(leaves))
    return f"source: s\nterminals: {list(range(terminals))}\nlinks:\n{links}"


def test_limits_on_nodes_and_terminals():
    largest = parse_topology(star(MAX_NODES - 1, MAX_TERMINALS).encode(), "net.yaml")
    assert (len(largest.nodes), len(largest.terminals)) == (MAX_NODES, MAX_TERMINALS)
    assert "1,000 nodes" in str(refusal(star(MAX_NODES, 1)))
    assert "256 terminals" in str(refusal(star(MAX_TERMINALS + 1, MAX_TERMINALS + 1)))


# The broken last lines show that these are refused before the parser gets there.
def test_limit_on_links():
    assert "line 10004: more than the limit of 10,000 links" in str(refusal(star(MAX_LINKS + 9, 1)))
    assert parse_topology((GOOD + "# capacity: 1\n" * MAX_LINKS).encode(), "net.yaml").source == "s"
    assert "10,000 links" in str(refusal("links:\n" + "- a\n" * (MAX_LINKS + 9) + "@"))


def test_limit_on_nesting():
    assert "16 levels" in str(refusal("- " * 100_000 + "\n@"))


def test_aliases_cannot_multiply_a_file():
    levels = [f"l{i + 1}: &l{i + 1} [{', '.join([f'*l{i}'] * 9)}]" for i in range(12)]
    error = refusal("\n".join(["l0: &l0 x", *levels, "@"]))
    assert "200,000 values" in str(error)
    assert error.line == 7


def test_limit_on_aliases(monkeypatch):
    monkeypatch.setattr(document, "MAX_ALIASES", 3)
    assert "3 aliases" in str(refusal("[&a x, *a, *a, *a, *a]"))


def test_a_mangled_file_is_refused_or_sound():
    original = (Path(__file__).parents[1] / "data" / "v1" / "topology.yaml").read_bytes()
    pieces = [bytes([c]) for c in b"[]{}:,-&*!|>?#%'\"\\\t\n \x00\xff019"]
    pieces += [b"<<: ", b"null", b"!!set ", b"1e400", b'"\\ud800"', b"? ", b"---\n", b"*uplink"]
    rng = random.Random(0)
    accepted = 0
    for _ in range(150):
        data = bytearray(original)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data))
            data[at : at + rng.choice((0, 1, 8))] = rng.choice(pieces)
        try:
            topology = parse_topology(bytes(data), "net.yaml")
        except TopologyError as error:
            assert str(error).startswith("net.yaml") and str(error).isprintable()
            continue
        accepted += 1
        assert all(topology.view(node).name == node for node in topology.nodes)
        assert parse_topology(dump_topology(topology).encode(), "net.yaml") == topology
    assert 5 < accepted < 140
