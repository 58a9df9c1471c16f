"""The other ways to write a network down, and what a reader says when it has to guess."""

import bz2
import gzip
import io
import json
import lzma
import random
import tarfile
import zipfile
from pathlib import Path

import networkx as nx
import pytest

from _sketchcast_coordinator.topology.errors import TopologyError
from _sketchcast_coordinator.topology.importing.capacities import measure
from _sketchcast_coordinator.topology.importing.converting import Request, convert
from _sketchcast_coordinator.topology.importing.labels import speed_in
from _sketchcast_coordinator.topology.importing.sources import parse_graph
from _sketchcast_coordinator.topology.packing import zstd

RINGS = sorted((Path(__file__).parents[1] / "data" / "importing" / "ring").iterdir())
RING = {("Quay", "Mill"): 10, ("Mill", "Tromsø"): 2.5, ("Quay", "Tromsø"): 4}


def imported(data, source="Quay", terminal="Tromsø", key=None, name=""):
    """The capacity of each link, and the notes as one text."""
    graph = parse_graph(data.encode() if isinstance(data, str) else data, None, name)
    topology, notes = convert(graph, Request("net", source, [terminal], key))
    return {(k.tail, k.head): k.capacity for k in topology.links}, "\n".join(notes)


@pytest.mark.parametrize("path", RINGS, ids=lambda path: path.name)
def test_one_network_in_many_formats(path):
    assert imported(path.read_bytes())[0] == RING
    from_windows = path.read_text("utf-8").replace("\n", " \r\n").encode("utf-16")
    assert imported(from_windows)[0] == RING


def written(write, graph, **options):
    write(graph, file := io.BytesIO(), **options)
    return file.getvalue()


WITH_CAPACITIES = {
    "edgelist": lambda g: written(nx.write_edgelist, g),
    "edgelist with commas": lambda g: written(nx.write_edgelist, g, delimiter=","),
    "one column": lambda g: written(nx.write_edgelist, g, data=["capacity"]),
    "multiline": lambda g: written(nx.write_multiline_adjlist, g),
    "gexf": lambda g: written(nx.write_gexf, g),
    "dot": lambda g: nx.nx_pydot.to_pydot(g).to_string(),
    "adjacency": lambda g: json.dumps(nx.adjacency_data(g)),
    "cytoscape": lambda g: json.dumps(nx.cytoscape_data(g)),
    "dicts": lambda g: json.dumps(nx.to_dict_of_dicts(g)),
    "triples": lambda g: json.dumps(list(g.edges(data=True))),
    "lines": lambda g: "\n".join(json.dumps({"u": u, "v": v} | d) for u, v, d in g.edges.data()),
}
WITHOUT = {
    "edgelist": lambda g: written(nx.write_edgelist, g, data=False),
    "adjlist": lambda g: written(nx.write_adjlist, g),
    "bare adjlist": lambda g: "\n".join(nx.generate_adjlist(g)),
    "pajek": lambda g: written(nx.write_pajek, nx.Graph(list(g.edges))),
    "lists": lambda g: json.dumps(nx.to_dict_of_lists(g)),
}


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
@pytest.mark.parametrize("writer", WITH_CAPACITIES)
def test_what_networkx_writes(writer, kind):
    graph = kind((*ends, {"capacity": number}) for ends, number in RING.items())
    assert imported(WITH_CAPACITIES[writer](graph))[0] == RING


@pytest.mark.parametrize("writer", WITHOUT)
def test_what_networkx_writes_without_capacities(writer):
    graph = nx.gnm_random_graph(9, 16, seed=1)
    read = parse_graph(data if isinstance(data := WITHOUT[writer](graph), bytes) else data.encode())
    arcs = measure(read, None, None, None).arcs
    named = {tuple(int(read.labels[end] or end) for end in arc): n for arc, n in arcs.items()}
    assert named == dict.fromkeys(graph.to_directed().edges, 1)


BRITE = """Topology: ( 3 Nodes, 2 Edges )
Model (1 - RTWaxman):  3 1000 100 1  2  0.15 0.2 1 1 10.0 1024.0

Nodes: ( 3 )
1 2 3 1 1 -1 RT_NODE
2 4 5 2 2 -1 RT_NODE
3 6 7 1 1 -1 RT_NODE

Edges: ( 2 ):
0 1 2 2.8 0.1 10.0 -1 -1 E_RT U
1 3 2 2.8 0.1 4.0 -1 -1 E_RT U
"""
ROUTERS = """1 @Oslo,+Norway + bb (1) &1 -> <2> {-9} =a.example r0
2 @Oslo,+Norway (2) -> <1> <3> =b.example r0
3 @? (1) -> <2> =c.example! r1
-9 =d.example r1
"""
INET = "4 2\n0 9 9\n1 9 9\n2 9 9\n3 9 9\n1 2 10\n2 3 4"
MARKET = "%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 10\n3 2 4"


@pytest.mark.parametrize(
    ("text", "capacities", "said"),
    [
        (BRITE, [10, 4], ""),
        ("Network export\n\n" + BRITE, [10, 4], ""),
        (ROUTERS, [1, 1], ""),
        ("c flow\np max 3 2\nn 1 s\nn 3 t\na 1 2 10\na 2 3 4", [10, 4], ""),
        ("p sp 3 2\na 1 2 10\na 2 3 4", [1, 1], "if 'weight' is the capacity"),
        ("c----\np max 3 2\nc----\na 1 2 10\na 2 3 4", [10, 4], ""),
        (MARKET, [10, 4], "matrix"),
        (MARKET[1:], [10, 4], "matrix"),
        ("Our lab\n% exported\n" + MARKET, [10, 4], "matrix"),
        ("\x1b[32m" + MARKET.replace("\n", "\x1b[0m\n", 1), [10, 4], "matrix"),
        (MARKET.replace("3 3 2", "3 3 3\n3 1 inf"), [10, 4], "1 link of capacity 0"),
        ("0 0 0 0\n0 0 10 0\n0 10 0 4\n0 0 4 0", [10, 4], "adjacency matrix"),
        (";1;2;3\n1;;2,5\n2;;;4\n3", [2.5, 4], "adjacency matrix"),
        ("1 2 10\n2 3 4", [10, 4], "column 3 for its capacity"),
        ("1 2 7 10 Gbps\n2 3 7 4 Mbps", [10_000, 4], "column 4 for its capacity"),
        ("1 2 10 5\n2 3 4 5", [1, 1], "if 'column 3' or 'column 4' is the capacity"),
        ("1 2 cost=3 bw=10\n2 3 bw=4", [10, 4], "no header"),
        ("3 2\n1 2 10\n2 3 4", [10, 4], "took line 1 for a count"),
        (INET, [10, 4], "and then 4 nodes"),
        ("Network export\n\n" + INET, [10, 4], "line 3 for counts, and then 4 nodes"),
        ("# Directed graph from a crawl\n# FromNodeId\tToNodeId\n1\t2\n2\t3", [1, 1], ""),
        ("# src dst weight\n1 2 10\n2 3 4", [1, 1], "if 'weight' is the capacity"),
        ("% sym unweighted\n1 2\n2 3", [1, 1], "no header"),
        ("# as-rel\n1|2|-1\n2|3|0", [1, 1], "no header"),
        ("u,v\n1,2\n2,3", [1, 1], "took line 1 for a header"),
        ("here,there,bw\n1,2,10\n2,3,4", [10, 4], "'here' and 'there' for the ends"),
        ("Source Node,Target Node,capacityGbps\n1,2,1\n2,3,4", [1000, 4000], ""),
        ("1 -- 2 -- 3", [1, 1], ""),
        ("1: 2\n2: 1, 3", [1, 1], "its neighbours"),
        ("links:\n- [1, 2, 10]\n- [2, 3, 4]", [10, 4], "third value"),
        ("Our lab:\n```dot\ngraph { 1 -- 2 -- 3 [bw=10G] }\n```", [10_000] * 2, "'10G' as 10000"),
        ('strict graph { 1 -- {2 -- 3 [bw=4]} [bw=0]; 2 -- 1 [bw="10"] }', [10, 4], ""),
        ('graph { 1 -- 2 [label=<<b>1 Gbps</b>>]; 2 -- 3 [label="T1"] }', [1000, 1.544], "'T1'"),
        ("graph TD; 1 --- 2 --> 3 & 4", [1, 1], ""),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_path_of_two_links(text, capacities, said):
    links, notes = imported(text, "1", "3")
    assert links == dict(zip([("1", "2"), ("2", "3")], capacities, strict=True))
    assert said in notes


@pytest.mark.parametrize(
    "text", ["no,here,there,bw\n1,s,a,10\n2,a,t,4", "SITE,S,A,T\ns,1,10\na,,1,4\nt,,,1"]
)
def test_figures_are_not_taken_for_the_names_of_nodes(text):
    assert imported(text, "s", "t")[0] == {("s", "a"): 10, ("a", "t"): 4}


@pytest.mark.parametrize("names", ["01234", "12345", "abcxy", "stuvi"])
def test_no_small_table_of_links_is_taken_for_something_else(names):
    rng = random.Random(0)
    for _ in range(150):
        chain = rng.sample(names, rng.randint(2, 5))
        links = [(rng.choice(chain[:i]), chain[i]) for i in range(1, len(chain))]
        links += [ends for ends in [tuple(chain[::-1][1::-1])] if ends not in links]
        rng.shuffle(links)
        mark, capacities = rng.choice(" ,\t"), rng.choice([[], [1, 2, 3], [2.5, 10]])
        rows = [[*ends, *rng.sample(capacities, bool(capacities))] for ends in links]
        graph = parse_graph("\n".join(mark.join(map(str, row)) for row in rows).encode())
        read = [(edge.tail, edge.head) for edge in graph.edges]
        assert read == links, (rows, graph.notes)


def test_a_first_row_whose_names_come_again_is_a_link():
    assert list(imported("u,v\nv,t", "u", "t")[0]) == [("u", "v"), ("v", "t")]
    assert list(imported("nodeA,nodeB2\nnodeB2,t", "nodeA", "t")[0])[-1] == ("nodeB2", "t")


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("Oslo,+NO1 Bergen,+NO2 1\nBergen,+NO2 Oslo,+NO1 16\n", ""),
        ("Oslo1 Bergen2 16\n", "latencies.intra.gz"),
        ("Oslo1 Bergen2 16\n", "WEIGHTS.INTRA"),
        ("7:Oslo, NO -> 7:Bergen, NO 16\n", ""),
    ],
)
def test_rocketfuel_weights_are_no_capacities(text, name):
    graph = parse_graph(text.encode(), None, name)
    assert len(graph.labels) == 2
    assert set(measure(graph, None, None, None).arcs.values()) == {1}
    assert 16 in measure(graph, "weight", None, None).arcs.values()


def zoo(*edges):
    nodes = "".join(f"node [ id {i} ]" for i in range(len(edges) + 1))
    links = "".join(f"edge [ source {i} target {i + 1} {edge} ]" for i, edge in enumerate(edges))
    return f"graph [ {nodes} {links} ]"


@pytest.mark.parametrize("key", [None, "LinkSpeed"])
def test_a_speed_counts_with_the_unit_beside_it(key):
    text = zoo('LinkSpeed "100" LinkSpeedUnits "M"', 'LinkSpeed "10" LinkSpeedUnits "G"')
    assert list(imported(text, "0", "2", key)[0].values()) == [100, 10_000]


@pytest.mark.parametrize("key", [None, "LinkLabel"])
def test_a_speed_that_stands_only_in_a_label_is_read_and_shown(key):
    text = zoo(
        'LinkSpeedRaw 1e10 LinkLabel "10 Gbps"', 'LinkLabel "45 Mbps DS-3"', 'LinkLabel "?x"'
    )
    links, notes = imported(text, "0", "3", key)
    assert list(links.values()) == [10_000, 45, 45]
    assert "'45 Mbps DS-3' as 45" in notes and "no capacity for 1 of 3" in notes


def test_a_label_is_not_mixed_with_bare_numbers():
    assert set(imported(zoo("capacity 3", 'LinkLabel "OC-3"'), "0", "2")[0].values()) == {3}


LABELS = {
    **{"OC-192c": 9953.28, "OC3": 155.52, "2 x OC-12": 1244.16, "STM-16": 2488.32, "E1": 2.048},
    **{"DS-3": 44.736, "T1": 1.544, "OC-3/OC-12": 155.52, "STM-1 (155 Mbps)": 155},
    **{"1-10 Gbps": 1000, "34/45 Mbit/s": 34, "100 Mbps - 1 Gbps": 100, "<155Mbps": 155},
    **{"0-45 Mbps": 45, "2x10GE": 20_000, "10 GigE x 4": 40_000, "Nx10G": 10_000, "GigE": 1000},
    **{"Fast Ethernet": 100, "Lit Fibre (2,5 Gb/s)": 2500, "1,000 Mbps": 1000, "64 Kbps": 0.064},
    **{"10 Gigabit Ethernet": 10_000, "1 MB/s": 8, "10GBASE-LR": 10_000},
    **dict.fromkeys(["Dark Fibre", "e1", "10 ms", "30 km", "10m", "Route 66", "ge-0/0/1", "7"]),
}


@pytest.mark.parametrize("label", LABELS)
def test_speeds_in_labels(label):
    assert speed_in(label) == LABELS[label]


def zipped(*files):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, data in files:
            archive.writestr(name, data)
    return file.getvalue()


def tarred(data):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as archive:
        member = tarfile.TarInfo("ring")
        member.size = len(data)
        archive.addfile(member, io.BytesIO(data))
    return file.getvalue()


PACKERS = [gzip.compress, bz2.compress, lzma.compress, zstd.compress, tarred]
PACKERS += [lambda data: zipped(("ring", data), ("__MACOSX/._ring", b"x"))]


@pytest.mark.parametrize("pack", PACKERS)
def test_a_packed_file_is_unpacked(pack):
    packed = pack(RINGS[0].read_bytes())
    assert imported(packed)[0] == RING
    with pytest.raises(TopologyError, match="cannot be unpacked"):
        imported(packed[: len(packed) // 2])


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (zstd.compress(bytes(17 << 20)), "unpacked file is larger than the limit of 16 MiB"),
        (zipped(("a", b"x"), ("b", b"y")), "holds 2 files"),
        (zipped(("[Content_Types].xml", b"x")), "save the links as CSV"),
        ("digraph {\na -> b\nc -> }", "line 3: not valid DOT"),
        ("digraph {\nrack-1 -> b }", "line 2: .* put quotes"),
        ("graph { a -- b [bw=10 Gbps] }", "whole value in quotes"),
        ("graph { a -- b } graph { c -- d }", "a second graph"),
        ("graph " + "{" * 50, "limit of 8 levels"),
        ("graph TD\na --> b\nc -> d", "line 3: .* Mermaid"),
        ("a -> b\nb -> c\nc -> d\nd -> e, f", "line 4: .* is not a link"),
        ("a b {'bw': 1}\nb c d {}", "line 2: .* two nodes"),
        ("a b {'bw': open('x')}", "line 1: .* plain values"),
        ("site,a,b,notes\na,0,1,x\nb,1,0,y", "looks like a matrix"),
        ("a-b,10\nb-c,4", "start with the header"),
        ("NODES 1\nlabel x y\na 0 0\nEDGES 2\nlabel src dest weight bw delay", "announces 2 edges"),
        ("NODES (\na\n)\nLINKS (\nL ( a a ) 1", "line 4: LINKS is never closed"),
        ("p max 2 3\na 1 2 4", "announces 3 links"),
        (INET.rpartition("\n")[0], "line 1: .* Inet file of 4 nodes and 2 links, but 5 rows"),
        (INET.replace("1 9 9", "n/a 9 9"), "line 3: .* next node of an Inet file"),
        (INET.replace("0 9 9", "Nodes here\n0 9 9"), "line 2: .* next node of an Inet file"),
        (INET.replace("0 9 9\n", ""), "line 2: .* next node of an Inet file"),
        (MARKET.replace("3 3 2", "3 5 2"), "line 2: .* 3 rows and 5 columns"),
        ("nodedef>name VARCHAR,label VARCHAR\na,b", "this format is not read"),
        ("from,to,bw,unit\na,b,1,furlongs", "line 2: the unit of 'bw'"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "packed",
)
def test_faults_are_named(data, cause):
    with pytest.raises(TopologyError, match=cause):
        imported(data, "a", "b")


@pytest.mark.parametrize("path", RINGS, ids=lambda path: path.name)
def test_a_mangled_file_is_read_or_refused_but_never_crashes(path):
    pieces = [bytes([c]) for c in b"[]{}()<>*&|;:,.\"'\\/#-e= \n\t019"] + [b"null", b"[]", b""]
    rng, original, refused = random.Random(0), path.read_bytes(), 0
    for _ in range(25):
        data = bytearray(original)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data))
            data[at : at + rng.choice((0, 1, 5))] = rng.choice(pieces)
        try:
            imported(bytes(data))
        except TopologyError:
            refused += 1
    assert refused
