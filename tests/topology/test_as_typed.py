"""Topology files as people first type them, and what they are told."""

import gzip

import pytest
from click.testing import CliRunner

from _sketchcast_coordinator.commands import program
from _sketchcast_coordinator.topology.advice import advice
from _sketchcast_coordinator.topology.errors import TopologyError
from _sketchcast_coordinator.topology.importing.converting import Request, convert
from _sketchcast_coordinator.topology.importing.sources import parse_graph
from _sketchcast_coordinator.topology.reading import BUILTIN, load_topology, parse_topology
from _sketchcast_coordinator.topology.writing import dump_topology


def typed(links, terminals="a, b", more=""):
    """`links` is like `hq a 10, hq b`."""
    lines = ["source: hq", f"terminals: [{terminals}]", more, "links:"]
    for link in links.split(", "):
        tail, head, *capacity = link.split(" ", 2)
        lines.append(f"- {{from: {tail}, to: {head}, capacity: {''.join(capacity)}}}")
    return "\n".join(lines)


def read(*arguments, **options):
    topology = parse_topology(typed(*arguments, **options).encode(), "net.yaml")
    assert parse_topology(dump_topology(topology).encode(), "net.yaml") == topology
    return topology


@pytest.mark.parametrize(
    ("links", "more", "capacities", "unit"),
    [
        ("hq a 1 Gbit/s, hq b 100 Mbit/s", "unit: 1 Mbit/s", [1000, 100], 125_000),
        ("hq a 1Gbps, hq b 5", "unit: 100 Mbit/s", [10, 5], 12_500_000),
        ("hq a 1 Gbit/s, hq b 1 MB/s", "", [1000, 8], None),
        ("hq a 100M, hq b 10GbE", "", [100, 10_000], None),
        ("hq a 512kbit, hq b 1.5mbit", "", [0.512, 1.5], None),
        ("hq a, hq b", "", [1, 1], None),
    ],
)
def test_capacities_may_be_speeds_or_left_out(links, more, capacities, unit):
    topology = read(links, more=more)
    assert ([link.capacity for link in topology.links], topology.unit) == (capacities, unit)


def test_the_rate_may_be_a_speed_too():
    assert read("hq a 1G, hq b 1G", more="rate: 0.5 Gbit/s").rate == 500
    assert read("hq a 1G, hq b 1G", more="rate: 500").rate == 500


def test_what_was_assumed_is_said():
    assert "'100M' for 100 Mbit/s" in advice(read("hq a 100M, hq b 100M"))[0]
    assert "gave them all 1" in advice(read("hq a, hq b"))[0]


def test_two_way_links_are_directed_as_the_import_does():
    pairs = [("hq", "a", 1000), ("hq", "b", 1000), ("a", "b", 100), ("b", "c", 10)]
    links = ", ".join(f"{a} {b} {n}, {b} {a} {n}" for a, b, n in pairs)
    topology = read(links, more="caches: [a, b, c: linear]")
    table = "\n".join(f"{a},{b},{n}" for a, b, n in pairs)
    imported, _ = convert(parse_graph(table.encode()), Request("net", "hq", ["a,b"]))
    assert topology == imported
    directed, left_out = advice(topology)
    assert "4 links that the file lists both ways" in directed and "hq -> a" in directed
    assert "left out c, on no way to a terminal" in left_out


def test_directing_keeps_costs_and_delays_and_names_one_way_links_that_it_drops():
    text = typed("hq a 1, a hq 1, a b 1, b hq 1").replace("to: a,", "to: a, delay: 5ms,")
    topology = parse_topology(text.encode(), "net.yaml")
    assert [(k.tail, k.head, k.delay) for k in topology.links] == [
        ("hq", "a", 0.005),
        ("a", "b", 0),
    ]
    assert "left out b -> hq" in advice(topology)[1]


def test_a_two_way_island_is_refused():
    with pytest.raises(TopologyError, match=r"line 6: the node 'b' is unreachable"):
        read("hq a 1, b c 1, c b 1")


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (typed("hq r 1, r a 9, r b 9", more="caches: [r]"), "terminals a, b will get whole files"),
        (typed("hq a 1, hq b 1", terminals="a"), "b leads to no terminal"),
        (typed("hq a 1000, hq r 1000, r a 1000, hq b 1"), "hq -> b sets the rate for all"),
    ],
)
def test_plan_warns_of_a_likely_slip(text, warning, tmp_path):
    (tmp_path / "net.yaml").write_text(text)
    result = CliRunner().invoke(program, ["plan", str(tmp_path / "net.yaml")])
    assert result.exit_code == 0
    assert [warning in line for line in result.stderr.splitlines()] == [True]


@pytest.mark.parametrize("name", BUILTIN)
def test_a_sound_network_gets_no_warning(name):
    assert advice(load_topology(name)) == []


def test_a_topology_file_may_be_compressed(tmp_path):
    (tmp_path / "net.yaml.gz").write_bytes(gzip.compress(typed("hq a 1, hq b 2").encode()))
    assert load_topology(str(tmp_path / "net.yaml.gz")) == read("hq a 1, hq b 2")
