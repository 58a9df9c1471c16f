"""The layers, and the drawing that is made from them."""

import importlib
import sys
from itertools import combinations, groupby, pairwise
from pathlib import Path
from xml.etree import ElementTree

import pytest

from _sketchcast_coordinator.topology.drawing import draw_plan
from _sketchcast_coordinator.topology.layers import layout
from _sketchcast_coordinator.topology.model import Link, Topology
from _sketchcast_coordinator.topology.reading import load_topology
from _sketchcast_node.errors import SketchcastError

GERMANY = str(Path(__file__).parents[1] / "data" / "topologies" / "germany50.yaml")


def network(arcs, terminal):
    links = tuple(Link(tail, head, 2) for tail, head in arcs)
    return Topology("$x^$", "s", (terminal,), links, rate=1, caches=())


def layers(topology):
    positions = layout(topology).positions
    ordered = sorted(positions, key=positions.get)
    return [list(layer) for _, layer in groupby(ordered, lambda node: positions[node][0])]


def test_layers_of_the_cdn():
    expected = [["s"], ["1", "2", "3", "4"], ["5", "6"], ["t1", "t2"]]
    assert layers(load_topology("cdn")) == expected


@pytest.mark.parametrize(("name", "most"), [("butterfly", 0), ("cdn", 1), (GERMANY, 5)])
def test_links_point_onwards_with_few_crossings_and_nodes_keep_apart(name, most):
    topology = load_topology(name)
    placed = layout(topology)
    pieces = [piece for route in placed.routes.values() for piece in pairwise(route)]
    assert all(end[0] == start[0] + 1 for start, end in pieces)
    crossings = sum(
        a[0] == c[0] and (a[1] - c[1]) * (b[1] - d[1]) < 0
        for (a, b), (c, d) in combinations(pieces, 2)
    )
    assert crossings <= most
    assert sorted(node for layer in layers(topology) for node in layer) == sorted(topology.nodes)
    for layer in layers(topology):
        assert all(
            placed.positions[b][1] - placed.positions[a][1] > 0.99 for a, b in pairwise(layer)
        )


def test_very_many_long_links_run_straight():
    chain = ["s", *map(str, range(299))]
    topology = network([*pairwise(chain), *(("s", node) for node in chain[2:])], chain[-1])
    assert layers(topology) == [[node] for node in chain]
    assert len(layout(topology).routes["s", chain[-1]]) == 2


def test_names_and_rates_appear_as_text(tmp_path):
    topology = network([("s", "$_{$"), ("$_{$", "<b>東京"), ("s", "<b>東京")], "<b>東京")
    draw_plan(topology, {("s", "<b>東京"): 0.75}, ["<b>東京"], tmp_path / "plan.svg")
    root = ElementTree.parse(tmp_path / "plan.svg").getroot()
    texts = [element.text for element in root.iterfind(".//{*}text")]
    assert {"$_{$", "<b>東京", "$x^$: rate 1 to each terminal"} <= set(texts)
    assert [text for text in texts if text.endswith("/ 2")] == ["0.75 / 2"]  # idle links have none


def test_the_ending_chooses_the_format(tmp_path):
    draw_plan(load_topology("cdn"), {}, [], tmp_path / "plan.PNG")
    assert (tmp_path / "plan.PNG").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(SketchcastError, match=r"end it in \.png"):
        draw_plan(load_topology("cdn"), {}, [], tmp_path / "plan.doc")


def test_without_matplotlib_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, draw_plan.__module__)
    with pytest.raises(SketchcastError, match=r"sketchcast\[research\]"):
        importlib.import_module(draw_plan.__module__)
