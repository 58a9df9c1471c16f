"""Each format, as programs write it and as people save it."""

import json
import random
from pathlib import Path

import networkx as nx
import pytest

from _sketchcast_coordinator.topology.errors import TopologyError
from _sketchcast_coordinator.topology.importing import graph as graph_module
from _sketchcast_coordinator.topology.importing.capacities import measure
from _sketchcast_coordinator.topology.importing.converting import Request, convert
from _sketchcast_coordinator.topology.importing.sources import load_graph, parse_graph
from _sketchcast_coordinator.topology.reading import parse_topology
from _sketchcast_coordinator.topology.writing import dump_topology

DATA = Path(__file__).parents[1] / "data" / "importing"
HARBOURS = ["harbour.gml", "harbour.graphml", "harbour.json"]


def arcs(text: str | bytes, key=None, default=None, directed=None, encoding=None):
    graph = parse_graph(text.encode() if isinstance(text, str) else text, encoding)
    found = measure(graph, key, default, directed).arcs
    return {(graph.labels[a] or a, graph.labels[b] or b): c for (a, b), c in found.items()}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("file", HARBOURS)
def test_the_quirks_of_zoo_files(file, encoding):
    data = (DATA / file).read_text("utf-8").replace("\n", "\r\n").encode(encoding)
    topology, notes = convert(parse_graph(data), Request("harbour", "Quay", ["3,Dock 1/2"]))
    assert {(link.tail, link.head): link.capacity for link in topology.links} == {
        ("Quay", "None-1"): 2000,
        ("Quay", "None-2"): 2500,
        ("None-1", "Tromsø, North"): 622,
        ("None-2", "Tromsø, North"): 1000,
        ("Tromsø, North", "Dock 1-2"): 10000,
    }
    assert (topology.unit, topology.rate) == (125_000, 1297.6)
    assert notes == [
        "left out 1 self-loop",
        "no capacity for 1 of 7 links: gave them 1000 Mbit/s, the median of the rest "
        "(see --default-capacity)",
        "added up the parallel links of 1 pair of nodes",
        "renamed 3 nodes whose label is repeated or unfit for a folder: None-1, None-2, Dock 1-2",
        "left out 1 node that the source cannot reach: Island",
        "left out 1 node on no way to a terminal: Spur",
        "kept 5 nodes and 5 links; the min-cut is 1622 Mbit/s, and the rate is 80% of it",
    ]


WRITERS = {
    "gml": lambda graph: "\n".join(nx.generate_gml(graph)),
    "graphml": lambda graph: "\n".join(nx.generate_graphml(graph)),
    "links": lambda graph: json.dumps(nx.node_link_data(graph, edges="links")),
    "edges": lambda graph: json.dumps(nx.node_link_data(graph, edges="edges")),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_what_networkx_writes(writer):
    edges = [("a", 'é & "b"', {"capacity": 1e-7}), ('é & "b"', "a", {"capacity": 3})]
    edges += [("a", "c", {"capacity": 2.5})]
    one_way = {(tail, head): data["capacity"] for tail, head, data in edges}
    assert arcs(WRITERS[writer](nx.DiGraph(edges))) == one_way
    assert arcs(WRITERS[writer](nx.DiGraph(edges)), directed=False) == one_way | {("c", "a"): 2.5}
    both = arcs(WRITERS[writer](nx.MultiGraph(edges)))
    assert both["a", 'é & "b"'] == both['é & "b"', "a"] == 3.0000001


@pytest.mark.parametrize(
    "text",
    [
        "from,to,capacity\na,é,2.5\n",
        "a,é,2.5",
        "a é 2.5",
        "from;to;capacity\na;é;２，５",
        "sep=;\nSource;Target;Bandwidth\na;é;2,5\n;;\n",
        "Links from A to B\n\nid\tsrc\tdst\tspeed\n1\ta\té\t2.5\n",
        '# from, to, capacity\n a , "e\u0301" , 2.5 ,\n# done\n',
        "to|from|capacity\né|a|2.5",
        "from,to,Capacity (Gbps)\na,é,0.0025",
        "from,to,capacity_kbps\na,é,2 500",
        'from,to,capacity [bit/s]\na,é,"2,500,000"',
        '{"nodes": [{"name": "a"}, {"name": "é"}],'
        ' "links": [{"source": 0, "target": 1.0, "bw": 2.5}]}',
        '[{"From": "a", "To": "é", "Capacity": "2.5"}]',
        'Creator "x" graph [ node [ id a ] node [ id b label "&eacute;" graphics [ x 1 ] ]\n'
        "edge [ source a target b capacity 25e-1 ] ]",
        '\n<?xml version="1.0"?><!DOCTYPE graphml SYSTEM "graphml.dtd"><graphml xmlns:y="y">'
        '<key id="c" for="edge" attr.name="capacity"><default>2.5</default></key><graph>'
        '<node id="a"/><node id="n"><data key="g"><y:Shape><y:NodeLabel>é</y:NodeLabel></y:Shape>'
        '</data></node><edge source="a" target="n"/></graph></graphml>',
    ],
)
def test_one_link_in_many_spellings(text):
    assert arcs(text) == {("a", "é"): 2.5, ("é", "a"): 2.5}


def test_a_row_serves_both_ways_unless_the_way_back_has_its_own():
    text = "from,to,capacity\na,b,10\nb,a,1\nb,c,5\nc,d,7\nd,c,0"
    listed = {("a", "b"): 10, ("b", "a"): 1, ("b", "c"): 5, ("c", "d"): 7}
    assert arcs(text) == listed | {("c", "b"): 5}
    assert arcs(text, directed=True) == listed


def test_missing_capacities():
    text = "from,to,weight\na,b,7\nb,c,n/a"
    assert set(arcs(text).values()) == {1}
    assert (
        "if 'weight' is the capacity"
        in measure(parse_graph(text.encode()), None, None, None).notes[1]
    )
    assert set(arcs(text, default="1 Gbit/s").values()) == {1000}
    assert set(arcs(text, key="Weight", default="3").values()) == {7, 3}
    with pytest.raises(TopologyError, match="give a bare number"):
        arcs(text, key="weight", default="1 Gbit/s")
    with pytest.raises(TopologyError, match="did you mean 'weight'"):
        arcs(text, key="wieght")


def test_a_code_page_is_taken_from_the_file_or_the_user_and_never_guessed():
    table = "from,to\na,é".encode("cp1252")
    assert ("a", "é") in arcs(table, encoding="cp1252")
    with pytest.raises(TopologyError, match=r"line 2: .* --encoding cp1252"):
        arcs(table)
    with pytest.raises(TopologyError, match="unknown encoding"):
        arcs(table, encoding="zip")
    xml = (DATA / "harbour.graphml").read_text("utf-8")
    assert arcs(xml.replace("utf-8", "ISO-8859-1").encode("latin-1")) == arcs(xml)


BOMB = "".join(f'<!ENTITY e{i + 1} "{f"&e{i};" * 10}">' for i in range(10))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("from,to\n", "no links"),
        ("Dear all,\nplease find the network attached, as promised.", "not GML, GraphML"),
        ("source: s\nterminals: [t]\n", "topology file already"),
        ("from,to,capacity\na,b,1\nb,c,-1", "line 3: .* negative"),
        ("from,to,capacity\na,b,fast", "line 2: .* must be a number"),
        ("from,to,capacity\na,b,1,5", "line 2: the row has 4 values"),
        ('from,to,capacity\na,b,"1,500"', "line 2: .* thousands or decimals"),
        ("from;to;capacity\na;b;1.500", "line 2: .* thousands or decimals"),
        ("from,to,capacity\na,b,1 Gbps\nb,c,10", "line 3: .* has no unit"),
        ("from,to,capacity\na,b,1\nB,c,1", "line 3: .* letter case"),
        ("from,to,capacity\nTotal,,9", "line 2: .* lacks an end"),
        ('from,to,capacity\na,"b,1\nb,c,1', "line 2: a quote is never closed"),
        ("from,to,bw,bw\na,b,1,2", "same name"),
        ("graph [\nnode [ id 1 ]\nnode [ id 1 ] ]", "line 3: two nodes have the id"),
        ("graph [\nnode [ id 1 ]\nedge [ source 1 target 2 ] ]", "line 3: .* unknown node '2'"),
        ("graph [\nnode [ id 1", "line 2: .* cut off"),
        ('graph [\nlabel "a ]', "line 2: .* quote is never closed"),
        ("graph [ ]\ngraph [ ]", "line 2: a second graph"),
        ("graph [ " + "a [ " * 1000, "nested deeper"),
        ("<html></html>", "not GraphML"),
        ("<graphml>\n<graph>", "line 2: not valid XML"),
        ("<graphml>" + "<a>" * 1000, "nested deeper"),
        (f'<!DOCTYPE graphml [<!ENTITY e0 "ha">{BOMB}]><graphml>&e10;</graphml>', "entities"),
        ('<!DOCTYPE graphml [<!ENTITY x SYSTEM "other.txt">]><graphml>&x;</graphml>', "entities"),
        ('{"links": [],\n}', "line 2: not valid JSON"),
        ('{"links": [], "links": []}', "repeated"),
        ('{"nodes": []}', "'links' or 'edges'"),
        ('{"links": [{"source": 1}]}', "link 1 has no 'target'"),
        ("a,b" + "\n" * 500_001, "500,000 lines"),
        ("<graphml>" + "<a/>" * 500_000, "500,000 values"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value[:30],
)
def test_faults_are_named(text, cause):
    with pytest.raises(TopologyError, match=cause):
        arcs(text)


def test_a_huge_file_is_refused_without_reading_it(tmp_path):
    with (tmp_path / "huge.gml").open("wb") as file:
        file.truncate(1 << 37)
    with pytest.raises(TopologyError, match="limit of 16 MiB"):
        load_graph(str(tmp_path / "huge.gml"))


@pytest.mark.parametrize("what", ["nodes", "links"])
def test_limits_on_the_input(what, monkeypatch):
    monkeypatch.setattr(graph_module, f"MAX_INPUT_{what.upper()}", 3)
    with pytest.raises(TopologyError, match=f"limit of 3 {what}"):
        load_graph(str(DATA / "harbour.gml"))


@pytest.mark.parametrize("file", [*HARBOURS, "links.csv"])
def test_a_mangled_file_is_refused_or_gives_a_sound_topology(file):
    original = (DATA / file).read_bytes()
    pieces = [bytes([c]) for c in b'[]{}<>&;:,."\\/#-e \n\x00\xff019']
    pieces += [b"null", b"1e400", b"\\ud800", b"&#0;", b"&#xD800;", b"[]", b""]
    rng = random.Random(0)
    accepted = 0
    for _ in range(150):
        data = bytearray(original)
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(data))
            data[at : at + rng.choice((0, 1, 5))] = rng.choice(pieces)
        try:
            topology, _ = convert(parse_graph(bytes(data)), Request("x", "Quay", ["Tromsø, North"]))
        except TopologyError:
            continue
        accepted += 1
        assert parse_topology(dump_topology(topology).encode(), "x") == topology
    assert 5 < accepted < 145
