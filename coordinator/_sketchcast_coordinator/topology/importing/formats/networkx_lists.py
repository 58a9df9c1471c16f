"""The edge lists and adjacency lists that networkx writes, and that people type alike."""

import ast
import re

from _sketchcast_coordinator.topology.importing.graph import (
    Edge,
    Graph,
    check_count,
    lines_of,
    misfit,
)

_TUPLES = re.compile(r"(\([^()]*\))\W(\([^()]*\))")
_NUMPY = re.compile(r"\bnp\.\w+\(([^()]*)\)")


def read_edge_list(text: str) -> Graph:
    """`a b {'capacity': 10}`, with any delimiter."""
    graph = Graph()
    for line, entry in lines_of(text, tabs=True):
        ends, values = _split(entry, line)
        if match := _TUPLES.fullmatch(ends):
            pair = [match[1], match[2]]
        else:
            pairs = ([end.strip() for end in ends.split(mark) if end.strip()] for mark in "\t ,;|")
            pair = next((pair for pair in pairs if len(pair) == 2), [])
        if not pair:
            raise misfit(entry, "a link between two nodes", "a b {'capacity': 10}", line)
        graph.add_link(Edge(pair[0].rstrip(",;"), pair[1], "listed", values, line))
    return graph


def read_multiline_adjacency(text: str) -> Graph:
    """A node and its number of links, and then a line for each of them."""
    graph, tail, stated, found, opened = Graph(), "", 0, 0, 0
    for line, entry in lines_of(text):
        if found < stated:
            head, values = _split(entry, line)
            graph.add_link(Edge(tail, head, "listed", values, line))
            found += 1
        elif match := re.fullmatch(r"(.+)[ ,]([0-9]{1,9})", entry):
            tail, stated, found, opened = match[1], int(match[2]), 0, line
        else:
            raise misfit(entry, "a node and its number of links", "a 2", line)
    check_count(found, stated, "links", opened)
    return graph


def is_adjacency(text: str) -> bool:
    """Whether each line is a node and its neighbours, in a way that cannot be a table of links."""
    rows = [_cells(entry) for _, entry in lines_of(text)]
    starts = {cells[0] for cells in rows}
    if len(starts) < len(rows) or all(len(cells) == 1 for cells in rows):
        return False
    by_networkx = re.search(r"^# GMT ", text[:2000], re.MULTILINE) is not None
    has_colons = all(re.match(r"[^\s:]+:( |$)", entry) for _, entry in lines_of(text))
    complete = all(len(starts.intersection(cells)) == len(cells) for cells in rows)
    return by_networkx or has_colons or (complete and any(len(c) not in (2, 3) for c in rows))


def read_adjacency(text: str) -> Graph:
    graph = Graph(notes=["took each line for a node and then its neighbours"])
    for line, entry in lines_of(text):
        tail, *heads = _cells(entry)
        for head in heads:
            graph.add_link(Edge(tail, head, "listed", {}, line))
    return graph


def _cells(entry: str) -> list[str]:
    return re.split(r":?[ ,;]+", entry.strip(":,; "))


def _split(entry: str, line: int) -> tuple[str, dict[str, str]]:
    """What stands before a Python dictionary, and the dictionary's values as text."""
    names, brace, rest = entry.partition("{")
    try:
        values = ast.literal_eval(_NUMPY.sub(r"\1", brace + rest[:10_000])) if brace else {}
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        values = None
    if not isinstance(values, dict):
        raise misfit(brace + rest, "a dictionary of plain values", "{'capacity': 10}", line)
    return names.strip(" \t,;|"), {str(key): str(value) for key, value in values.items()}
