"""Adjacency matrices: as a table with a row and a column for each node, or as Matrix Market."""

import re
from collections.abc import Sequence

from _sketchcast_coordinator.topology.errors import TopologyError, quote
from _sketchcast_coordinator.topology.importing.formats.rows import Row
from _sketchcast_coordinator.topology.importing.graph import (
    Direction,
    Edge,
    Graph,
    check_count,
    lines_of,
    misfit,
)

# Some collections write the banner with one %, and some put a title or comments above it.
BANNER = re.compile(r"^[ \t]*%%? ?MatrixMarket[ \t]+matrix\b.*", re.IGNORECASE | re.MULTILINE)

_NO_LINK = re.compile(r"|0*[.,]?0*(?:e[-+]?0+)?|-|inf|∞|nan|n/a|false", re.IGNORECASE)
_MARK = re.compile(r"x|yes|true|✓", re.IGNORECASE)
_TOOK = "took this for an adjacency matrix, with each row's capacities to the columns"


def read_matrix(rows: Sequence[Row], decimal_comma: bool) -> Graph | None:
    """The network, if these rows are a matrix."""
    names, body = _labelled(rows) or _unlabelled(rows) or ([], [])
    if not names:
        return None
    graph = Graph(decimal_comma=decimal_comma, notes=[_TOOK])
    for name in names:
        graph.add_node(name, {}, rows[0][0])
    for line, (tail, *cells) in body:
        if len(cells) > len(names):
            raise TopologyError(f"the row of {quote(tail)} has more values than the matrix", line)
        for head, cell in zip(names, cells, strict=False):
            if head != tail and not _NO_LINK.fullmatch(cell):
                values = {} if _MARK.fullmatch(cell) else {"capacity": cell}
                graph.add_edge(Edge(tail, head, "listed", values, line))
    return graph


def _labelled(rows: Sequence[Row]) -> tuple[list[str], Sequence[Row]] | None:
    """A header that names the nodes which start the rows, with or without a cell in the corner."""
    (line, header), body = rows[0], rows[1:]
    starts = {cells[0].casefold(): cells[0] for _, cells in body}
    names = [starts.get(name.casefold(), name) for name in header[len(header) > len(body) :]]
    if len(body) < 2 or len(starts) < len(body):
        return None
    # A table of links has names in its second column, and may have no third.
    if not all(_is_entry(cell) for _, cells in body for cell in cells[1:2]):
        return None
    if all(len(cells) < 3 for _, cells in body):
        return None
    are_numbers = any(name[:1].isdigit() for name in names)
    if sorted(names) != sorted(starts.values()):
        if not are_numbers and sum(name.casefold() in starts for name in header) > 1:
            raise TopologyError(
                "this looks like a matrix, but its rows and columns name different nodes; "
                "give it a row and a column for each node, and nothing else",
                line,
            )
        return None
    # Rows of numbers could as well be links, unless their diagonal is empty.
    is_plain = not header[0] or (len(header) > 3 and _has_diagonal(names, body))
    return (names, body) if is_plain or not are_numbers else None


def _unlabelled(rows: Sequence[Row]) -> tuple[list[str], Sequence[Row]] | None:
    """A square of numbers. Its nodes are numbered from 0."""
    names = [str(index) for index in range(len(rows))]
    body = [(line, [name, *cells]) for name, (line, cells) in zip(names, rows, strict=True)]
    is_square = len(rows) > 2 and all(len(cells) == len(rows) for _, cells in rows)
    if is_square and all(_is_entry(cell) for _, cells in rows for cell in cells):
        return (names, body) if _has_diagonal(names, body) else None
    return None


def _is_entry(cell: str) -> bool:
    return cell[:1].isdigit() or bool(_NO_LINK.fullmatch(cell) or _MARK.fullmatch(cell))


def _has_diagonal(names: Sequence[str], body: Sequence[Row]) -> bool:
    """Whether no node has a link to itself."""
    place = {name: index + 1 for index, name in enumerate(names)}
    own = ("".join(cells[place[cells[0]] :][:1]) for _, cells in body)
    return all(_NO_LINK.fullmatch(cell) or cell in ("x", "X") for cell in own)


def read_matrix_market(text: str, banner: re.Match[str]) -> Graph:
    words, above = banner[0].casefold().split(), text.count("\n", 0, banner.start())
    if "coordinate" not in words:
        raise TopologyError(
            "only Matrix Market's coordinate form is read; save it as that", above + 1
        )
    direction: Direction = "one-way" if "general" in words else "both"
    graph, stated = Graph(), None
    if "pattern" not in words:
        graph.notes.append(_TOOK)
    for line, entry in lines_of("\n" * above + text[banner.end() :], comments="%#"):
        cells = entry.split(" ")
        if not 2 <= len(cells) <= 3 or not all(cell.isdecimal() for cell in cells[:2]):
            raise misfit(entry, "a Matrix Market entry", "1 2 10", line)
        if stated is None:
            if cells[0] != cells[1]:
                raise TopologyError(
                    f"the matrix has {cells[0][:12]} rows and {cells[1][:12]} columns; "
                    "give it a row and a column for each node",
                    line,
                )
            stated = int(cells[-1][:12]) if cells[-1].isdecimal() else 0
        else:
            amounts = ["0" if _NO_LINK.fullmatch(cell) else cell for cell in cells[2:]]
            values = {"capacity": amounts[0]} if amounts else {}
            graph.add_link(Edge(cells[0], cells[1], direction, values, line))
    check_count(len(graph.edges), stated or 0, "entries", None)
    return graph
