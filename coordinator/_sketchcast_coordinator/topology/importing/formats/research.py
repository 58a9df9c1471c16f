"""The text formats of network research: REPETITA, BRITE, Rocketfuel and DIMACS."""

import re

from _sketchcast_coordinator.topology.errors import TopologyError
from _sketchcast_coordinator.topology.importing.graph import (
    Direction,
    Edge,
    Graph,
    check_count,
    lines_of,
    misfit,
)

_REPETITA_COLUMNS = ["label", "src", "dest", "weight", "bw", "delay"]
_SECTION = re.compile(r"(nodes|edges):? \(? ?([0-9]{1,9}) ?\)?:?", re.IGNORECASE)
_ROUTER = re.compile(r"(-?[0-9]+) (?:@(\S*) .*?->(.*)|=.*)")


def read_repetita(text: str) -> Graph:
    """One-way links between nodes that are numbered by their place, from 0."""
    graph, (nodes, edges) = Graph(), _sections(text, skipped="label ")
    for index, (line, cells) in enumerate(nodes):
        graph.add_node(str(index), {"label": " ".join(cells[:-2] or cells[:1])}, line)
    for line, cells in edges:
        if len(cells) != len(_REPETITA_COLUMNS):
            raise misfit(" ".join(cells), "a REPETITA link", " ".join(_REPETITA_COLUMNS), line)
        values = dict(zip(_REPETITA_COLUMNS[3:], cells[3:], strict=True))
        graph.add_edge(Edge(cells[1], cells[2], "one-way", values, line))
    return graph


def read_brite(text: str) -> Graph:
    graph, (nodes, edges) = Graph(), _sections(text, skipped=("topology:", "model "))
    for line, cells in nodes:
        graph.add_node(cells[0], {}, line)
    for line, cells in edges:
        if len(cells) < 6:
            raise misfit(" ".join(cells), "a BRITE link", "id from to length delay bandwidth", line)
        direction: Direction = "one-way" if cells[-1] == "D" else "both"
        values = {} if cells[5].startswith("-1") else {"bandwidth": cells[5]}  # -1 is unassigned
        graph.add_edge(Edge(cells[1], cells[2], direction, values, line))
    return graph


def read_rocketfuel_weights(text: str) -> Graph:
    """`weights.intra` and `latencies.intra`, whose numbers say nothing of capacity."""
    graph = Graph(notes=["took this for a Rocketfuel map, whose numbers are weights or delays"])
    for line, entry in lines_of(text):
        if len(cells := entry.split(" ")) != 3:
            raise misfit(entry, "a Rocketfuel link", "from to weight", line)
        graph.add_link(Edge(cells[0], cells[1], "listed", {"weight": cells[2]}, line))
    return graph


def read_rocketfuel_routers(text: str) -> Graph:
    """A `.cch` map: `7 @Sydney,+Australia + bb (2) -> <8> <9> {-3} =name r0`."""
    graph = Graph()
    for line, entry in lines_of(text):
        if not (match := _ROUTER.fullmatch(entry)):
            raise misfit(entry, "a Rocketfuel router", "7 @Place (1) -> <8> =name r0", line)
        if match[3] is not None:  # the others, like the neighbours in braces, are outside the ISP
            graph.add_node(match[1], {}, line)
            for head in re.findall(r"<([0-9]+)>", match[3]):
                graph.add_edge(Edge(match[1], head, "listed", {}, line))
    for head in dict.fromkeys(edge.head for edge in graph.edges if edge.head not in graph.labels):
        graph.add_node(head, {})
    return graph


def read_dimacs(text: str) -> Graph:
    """`a` lines are one-way and `e` lines are not. The problem says what the numbers mean."""
    graph, columns, stated = Graph(), ["weight"], 0
    for line, entry in lines_of(text):
        kind, *cells = entry.split(" ")
        if kind == "p" and len(cells) == 3 and cells[2].isdecimal():
            meanings = {"max": ["capacity"], "min": ["least", "capacity", "cost"]}
            columns, stated = meanings.get(cells[0].casefold(), columns), int(cells[2][:12])
        elif kind in ("a", "e") and len(cells) >= 2:
            values = dict(zip(columns, cells[2:], strict=False))
            direction: Direction = "one-way" if kind == "a" else "listed"
            graph.add_link(Edge(cells[0], cells[1], direction, values, line))
        elif kind != "n" and not kind.startswith("c"):  # `n` describes a node; `c` comments
            raise misfit(entry, "a DIMACS line", "a 1 2 10", line)
    if len(graph.edges) * 2 != stated:  # some files count an edge once for each end
        check_count(len(graph.edges), stated, "links", None)
    return graph


def _sections(text: str, skipped: str | tuple[str, ...]) -> list[list[tuple[int, list[str]]]]:
    """The rows under `NODES n` and those under `EDGES n`, each with its line."""
    sections: list[tuple[re.Match[str], int, list[tuple[int, list[str]]]]] = []
    for line, entry in lines_of(text):
        if match := _SECTION.fullmatch(entry):
            sections.append((match, line, []))
        elif sections and not entry.casefold().startswith(skipped):
            sections[-1][2].append((line, entry.split(" ")))
    if [match[1].casefold() for match, _, _ in sections] != ["nodes", "edges"]:
        raise TopologyError("the file needs one list of nodes, then one of edges; is it whole?")
    for match, line, rows in sections:
        check_count(len(rows), int(match[2]), match[1].casefold(), line)
    return [rows for _, _, rows in sections]
