"""A CSV of links, as spreadsheets save it and as people type it."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from _sketchcast_coordinator.topology.errors import TopologyError, quote
from _sketchcast_coordinator.topology.importing.graph import Edge, Graph, tidy

_Row = tuple[int, list[str]]  # its line and its cells

_DELIMITERS = ",;\t| "
_ENDS = (
    *(("from", "to"), ("source", "target"), ("source", "destination"), ("src", "dst")),
    *(("src", "dest"), ("node1", "node2"), ("nodea", "nodeb"), ("tail", "head")),
)
_PREAMBLE = 20  # rows that may stand above the header
_MAX_COLUMNS = 256
_HEADER = "start with the header `from,to,capacity`"


def read_table(text: str) -> Graph:
    delimiter, header_line, header = _find_header(text)
    columns = _end_columns(header)
    assert columns is not None
    named = [name.casefold() for name in header if name]
    if len(set(named)) < len(named):
        raise TopologyError("two columns have the same name; rename one", header_line)
    graph = Graph(decimal_comma=delimiter == ";")
    for line, cells in _rows(text, delimiter):
        if line <= header_line or cells == header:  # joined files repeat their header
            continue
        if len(cells) > len(header):
            raise TopologyError(
                f"the row has {len(cells)} values for {len(header)} columns; "
                f"put quotes around a value that holds {delimiter!r}",
                line,
            )
        tail, head = (cells[i] if i < len(cells) else "" for i in columns)
        if not tail or not head:
            raise TopologyError(
                f"the row {quote(delimiter.join(cells))} lacks an end of its link; "
                "complete it or remove it",
                line,
            )
        attributes = {
            name: cell
            for i, (name, cell) in enumerate(zip(header, cells, strict=False))
            if name and i not in columns
        }
        edge = Edge(tail, head, "listed", attributes, line)
        graph.add_edge(edge)
        graph.add_ends(edge)
    return graph


def _find_header(text: str) -> tuple[str, int, list[str]]:
    """The delimiter, the header's line (0 if there is none) and the columns' names."""
    starts = {delimiter: _first_rows(text, delimiter) for delimiter in _DELIMITERS}
    for delimiter, rows in starts.items():
        for line, cells in rows:
            # With spaces as the delimiter, a title such as `Links from A to B` would pass.
            if (ends := _end_columns(cells)) and (delimiter != " " or ends == (0, 1)):
                return delimiter, line, cells
    for delimiter, rows in starts.items():
        widths = {len(cells) for _, cells in rows}
        figures = all(cells[2][:1].isdigit() for _, cells in rows if len(cells) == 3)
        if rows and widths <= {2, 3} and figures and not rows[0][1][0].endswith(":"):
            return delimiter, 0, ["from", "to", "capacity"]
    if re.search(r"^terminals *:", text, re.MULTILINE):
        raise TopologyError("this is a topology file already; give it to `sketchcast plan`")
    raise TopologyError(
        f"not GML, GraphML, node-link JSON or a CSV of links; for a CSV, {_HEADER}", 1
    )


def _first_rows(text: str, delimiter: str) -> list[_Row]:
    """As many as can be read. A fault in them is for the real reading to report."""
    rows: list[_Row] = []
    try:
        for row in islice(_rows(text[:100_000], delimiter), _PREAMBLE):
            rows.append(row)
    except TopologyError:
        pass
    return rows


def _rows(text: str, delimiter: str) -> Iterator[_Row]:
    """The rows that hold something other than a comment, without their empty last cells."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if any("\n" in cell and cell.count(delimiter) > 1 for cell in row):
                raise TopologyError("a quote is never closed; close it", line)
            cells = [tidy(cell) for cell in row[: _MAX_COLUMNS + 1]]
            while cells and not cells[-1]:
                cells.pop()
            if cells and (not _is_comment(cells) or _end_columns(cells)):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise TopologyError(f"not valid CSV ({error}); check the quotes", line) from None


def _is_comment(cells: list[str]) -> bool:
    """`#1,#2,10` is a link, but `# a note` and `#note` are not."""
    return re.match(r"#(?![0-9])", cells[0]) is not None or cells[0].startswith("sep=")


def _end_columns(cells: list[str]) -> tuple[int, int] | None:
    names = [re.sub(r"[\W_]", "", cell.casefold()) for cell in cells]
    for tail, head in _ENDS:
        if tail in names and head in names:
            return names.index(tail), names.index(head)
    return None
