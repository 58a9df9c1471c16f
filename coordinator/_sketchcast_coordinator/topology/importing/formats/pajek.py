"""Pajek's `.net` and the Trivial Graph Format: numbered nodes with labels, and then links."""

import re

from _sketchcast_coordinator.topology.errors import TopologyError, quote
from _sketchcast_coordinator.topology.importing.graph import (
    MAX_INPUT_NODES,
    Direction,
    Edge,
    Graph,
    lines_of,
    misfit,
    too_many,
)

_CELL = re.compile(r'"([^"]*)"|(\S+)')
_SECTIONS = ("*network", "*vertices", "*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix")


def read_pajek(text: str) -> Graph:
    graph, section, count, row = Graph(), "", 0, 0
    for line, entry in lines_of(text, comments="%#"):
        first, *rest = (quoted or bare for quoted, bare in _CELL.findall(entry))
        direction: Direction = "both" if section.startswith("*edges") else "one-way"
        if first.startswith("*"):
            section, row = first.casefold(), 0
            if section not in _SECTIONS:
                raise TopologyError(f"Pajek's {quote(first)} is no part of a network; cut it", line)
            if section == "*vertices" and rest and rest[0].isdecimal():
                count = int(rest[0][:12])
            if count > MAX_INPUT_NODES:
                raise too_many(MAX_INPUT_NODES, "nodes", line)
        elif section == "*vertices":
            graph.add_node(first, {"label": rest[0] if rest else ""}, line)
        elif section == "*matrix":
            row += 1
            for column, cell in enumerate((first, *rest), start=1):
                if cell.strip("0."):
                    graph.add_edge(Edge(str(row), str(column), direction, {"weight": cell}, line))
        elif section.endswith("list"):
            for head in rest:
                graph.add_edge(Edge(first, head, direction, {}, line))
        elif rest:
            head, *more = rest
            values = {"weight": more.pop(0)} if more and not more[0][:1].isalpha() else {}
            for key, value in zip(more[::2], more[1::2], strict=False):
                values["label" if key == "l" else key] = value
            graph.add_edge(Edge(first, head, direction, values, line))
        else:
            raise misfit(entry, "a Pajek link", "1 2", line)
    for node in map(str, range(1, count + 1)):  # a node without a label needs no line
        if node not in graph.labels:
            graph.add_node(node, {})
    return graph


def is_tgf(text: str) -> bool:
    """A lone `#` could be an empty comment, so every link after it must join nodes above it."""
    nodes, *links = re.split(r"^ *#[ \t]*$", text, maxsplit=1, flags=re.MULTILINE)
    ids = [entry.split(" ")[0] for _, entry in lines_of(nodes)]
    ends = {end for _, entry in lines_of("".join(links)) for end in entry.split(" ")[:2]}
    return bool(ends) and len(known := set(ids)) == len(ids) and ends <= known


def read_tgf(text: str) -> Graph:
    graph, in_links = Graph(notes=["took this for the Trivial Graph Format"]), False
    for line, entry in lines_of(text, comments=""):
        first, _, rest = entry.partition(" ")
        if first.startswith("#"):
            in_links |= entry == "#"
        elif in_links:
            head, _, label = rest.partition(" ")
            graph.add_edge(Edge(first, head, "listed", {"label": label}, line))
        else:
            graph.add_node(first, {"label": rest}, line)
    return graph
