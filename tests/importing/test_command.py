"""`sketchcast import` as a user runs it."""

import json
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from _sketchcast_coordinator.commands import program
from _sketchcast_coordinator.topology.checks import Names
from _sketchcast_coordinator.topology.importing.naming import name_nodes
from _sketchcast_coordinator.topology.reading import load_topology, parse_topology

DATA = Path(__file__).parents[1] / "data" / "importing"
HARBOUR = str(DATA / "harbour.gml")


def run(*arguments):
    return CliRunner().invoke(program, list(map(str, arguments)), catch_exceptions=False)


def imported(*arguments):
    result = run("import", *arguments)
    assert result.exit_code == 0, result.stderr
    return parse_topology(result.stdout_bytes, "output")


@pytest.mark.parametrize(
    "terminals",
    [
        ["--terminals", "3,4"],
        ["--terminals", "Tromsø, North,Dock 1/2"],
        ["--terminals", "tromsø,north, Dock 1-2,"],
        ["--terminals", "Tromsø, North", "--terminals", "id:4"],
    ],
)
def test_nodes_go_by_id_label_or_name(terminals):
    assert imported(HARBOUR, "--source", "0", *terminals).terminals == ("Tromsø, North", "Dock 1-2")


def test_an_imported_file_plans(tmp_path):
    path = tmp_path / "net.yaml"
    result = run("import", HARBOUR, "--source", "Quay", "--terminals", "3,4", "-o", path)
    assert result.stdout == ""
    assert "No capacity for 1 of 7 links" in result.stderr
    assert "# No capacity for 1 of 7 links" in path.read_text("utf-8")
    plan = json.loads(run("plan", path, "--json").stdout)
    arriving = sum(link["rate"] for link in plan["links"] if link["to"] == "Tromsø, North")
    assert arriving == pytest.approx(load_topology(str(path)).rate, rel=0.01)


@pytest.mark.parametrize(
    ("source", "terminal", "capacity"), [("Quay", "Mill", 2000), ("Mill", "Quay", 100)]
)
def test_a_link_has_the_capacity_of_the_direction_used(source, terminal, capacity):
    topology = imported(DATA / "links.csv", "--source", source, "--terminals", terminal)
    assert [k.capacity for k in topology.links if (k.tail, k.head) == (source, terminal)] == [
        capacity
    ]


def test_list():
    lines = run("import", HARBOUR, "--list").stdout.splitlines()
    assert [line.split() for line in (lines[0], lines[2], lines[6])] == [
        ["id", "name", "links", "part"],
        ["1", "None-1", "4", "1"],
        ["5", "Island", "0", "2"],
    ]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([HARBOUR], "--list shows the nodes"),
        ([HARBOUR, "--source", "Quai", "--terminals", "3"], "did you mean 'Quay'"),
        ([HARBOUR, "--source", "None", "--terminals", "3"], "'id:1' for None-1, 'id:2' for None-2"),
        ([HARBOUR, "--source", "0", "--terminals", "Quay"], "cannot also be a terminal"),
        ([HARBOUR, "--source", "0", "--terminals", ","], "0 terminals"),
        ([HARBOUR, "--source", "0", "--terminals", "Island"], "disconnected"),
        ([HARBOUR, "--source", "4", "--terminals", "0", "--directed"], "--undirected"),
        (["missing.gml", "--list"], "missing.gml: no such file"),
        (["sndlib/polsca", "--list"], "did you mean 'sndlib/polska'"),
        (["abilene", "--list"], "sndlib/abilene, topozoo/Abilene"),
    ],
)
def test_a_refusal_writes_nothing(arguments, cause, tmp_path):
    result = run("import", *arguments, "-o", tmp_path / "net.yaml")
    assert result.exit_code != 0
    assert cause in result.stderr
    assert not (tmp_path / "net.yaml").exists()


def test_the_input_is_never_overwritten(tmp_path):
    path = tmp_path / "links.csv"
    path.write_text("a,b,1")
    assert run("import", path, "--source", "a", "--terminals", "b", "-o", path).exit_code != 0
    assert path.read_text() == "a,b,1"


def test_a_result_over_the_limits_is_refused(tmp_path):
    path = tmp_path / "chain.csv"
    path.write_text("".join(f"{i},{i + 1},1\n" for i in range(1200)))
    assert "over the limit" in run("import", path, "--source", "0", "--terminals", "1200").stderr
    assert len(imported(path, "--source", "0", "--terminals", "9").nodes) == 10


def test_topohub_networks_keep_their_credit():
    result = run("import", "polska", "--source", "Warsaw", "--terminals", "Szczecin,Rzeszow")
    assert result.stdout.startswith("# Imported from sndlib/polska of TopoHub, from SNDlib")
    assert parse_topology(result.stdout_bytes, "output").rate == 1.6


def test_without_topohub_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "topohub", None)
    assert "sketchcast[research]" in run("import", "sndlib/polska", "--list").stderr


def test_any_labels_give_names_that_a_topology_accepts():
    labels = ["a", "A", "a-0", "..", "../x", "", "é" * 200, "é" * 201, "a\x07", "5", "\u200b"]
    names = name_nodes({str(i): label for i, label in enumerate(labels)})
    checker = Names()
    assert len({checker.add(name, line=1) for name in names.values()}) == len(labels)
    assert names["2"] == "a-0"  # a label that is unique is never taken from its node
