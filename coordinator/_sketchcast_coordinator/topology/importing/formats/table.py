"""A table with a row for each link. Where it has no header, the reader says what it assumed."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from _sketchcast_coordinator.topology.errors import TopologyError, quote
from _sketchcast_coordinator.topology.importing.formats.matrix import read_matrix
from _sketchcast_coordinator.topology.importing.formats.rows import (
    DELIMITERS,
    Row,
    first_rows,
    is_comment,
    rows_of,
)
from _sketchcast_coordinator.topology.importing.graph import (
    END_NAMES,
    Direction,
    Edge,
    Graph,
    misfit,
)
from _sketchcast_coordinator.topology.quantities import is_speed

# Words that head the columns of the two ends, but could also be nodes.
_DOUBTFUL = (
    *(("u", "v"), ("i", "j"), ("a", "b"), ("a", "z"), ("x", "y"), ("start", "end")),
    *(("left", "right"), ("parent", "child"), ("local", "remote"), ("node", "neighbor")),
    *(("node", "neighbour"), ("node", "peer"), ("upstream", "downstream"), ("von", "nach")),
)
_FILLER = re.compile(r"node|id|name|site|router|switch|host|device|city|vertex|endpoint")
# `Site A` and `Site B`, `A end` and `Z end`, or `Router 1` and `Router 2`.
_NUMBERED_PAIR = re.compile(rf"(\w*)a(\w*) \1[bz]\2|({_FILLER.pattern})1 \3[2]")
_COUNT = re.compile(r"[0-9]{1,9}")
_TITLE_ROWS = 5  # the most that may stand above the counts of an Inet file
_PAIR = re.compile(r"([^\W\d]\w*)=(.+)")
_DIRECTIONS: dict[str, Direction] = {"directed": "one-way", "undirected": "both"}


class _Columns(NamedTuple):
    names: list[str]
    ends: tuple[int, int]
    after: int  # the links start below this line
    note: str = ""


def read_table(text: str) -> Graph | None:
    """The network, or None if the text is no table."""
    starts = {delimiter: first_rows(text, delimiter) for delimiter in DELIMITERS}
    for delimiter, rows in starts.items():
        if columns := _named_columns(rows, delimiter):
            return _links(_data(text, delimiter), delimiter, columns)
    for delimiter, rows in starts.items():
        widths = [len(cells) for _, cells in rows if not is_comment(cells)]
        # The first row may be a count, and a row of a matrix may be empty.
        if not widths or 2 * sum(width > 1 for width in widths) < len(widths):
            continue
        data = _data(text, delimiter)
        if matrix := read_matrix(data, decimal_comma=delimiter == ";"):
            return matrix
        if columns := _guessed_columns(data, delimiter):
            return _links(data, delimiter, columns)
    return None


def _data(text: str, delimiter: str) -> list[Row]:
    return [row for row in rows_of(text, delimiter) if not is_comment(row[1])]


def _links(rows: Sequence[Row], delimiter: str, columns: _Columns) -> Graph:
    header, ends = columns.names, columns.ends
    named = [name.casefold() for name in header if name]
    if len(set(named)) < len(named):
        raise TopologyError("two columns have the same name; rename one", columns.after)
    graph = Graph(decimal_comma=delimiter == ";", notes=[columns.note] if columns.note else [])
    for line, cells in rows:
        if line <= columns.after or cells == header:  # joined files repeat their header
            continue
        if len(cells) > len(header):
            raise TopologyError(
                f"the row has {len(cells)} values for {len(header)} columns; "
                f"put quotes around a value that holds {delimiter!r}",
                line,
            )
        tail, head = (cells[i] if i < len(cells) else "" for i in ends)
        if not tail or not head:
            raise TopologyError(
                f"the row {quote(delimiter.join(cells))} lacks an end of its link; "
                "complete it or remove it",
                line,
            )
        attributes = {}
        for i, (name, cell) in enumerate(zip(header, cells, strict=False)):
            if pair := i not in ends and name.startswith("column ") and _PAIR.fullmatch(cell):
                attributes[pair[1]] = pair[2]
            elif name and i not in ends:
                attributes[name] = cell
        kind = attributes.get("Type", attributes.get("type", "")).casefold()  # Gephi's column
        graph.add_link(Edge(tail, head, _DIRECTIONS.get(kind, "listed"), attributes, line))
    return graph


def _named_columns(rows: Sequence[Row], delimiter: str) -> _Columns | None:
    """A header that leaves no doubt. A title may stand above it, and it may be a comment."""
    for index, (line, cells) in enumerate(rows):
        cells = cells[1:] if cells[0] in ("#", "%") and delimiter == " " else cells
        words = [_word(cell) for cell in cells]
        if ends := _find(words, END_NAMES):
            # With spaces as the delimiter, a title such as `Links from A to B` would pass.
            if delimiter != " " or ends == (0, 1):
                return _Columns(cells, ends, line)
        # `Source node` and `node_a` name a column, but `node_a` could also be a node.
        elif ends := _find([_FILLER.sub("", word) for word in words], END_NAMES):
            later = {cell for _, row in rows[index + 1 :] for cell in row}
            if not later & {cells[i] for i in ends} and (delimiter != " " or ends == (0, 1)):
                return _Columns(cells, ends, line)
    return None


def _guessed_columns(rows: Sequence[Row], delimiter: str) -> _Columns | None:
    (line, first), rest = rows[0], [cells for _, cells in rows[1:]]
    inet = _inet_preamble(rows)
    if not inet and _is_header(first, rest):
        ends = _find([_word(cell) for cell in first], _DOUBTFUL) or _columns_of_names(rest)
        tail, head = (quote(first[i]) for i in ends)
        note = f"took line {line} for a header, and its columns {tail} and {head} for the ends"
        return _Columns(first, ends, line, note)
    after, note = inet or _counts(rows)
    body = [cells for line, cells in rows if line > after]
    if not body or not all(map(_could_be_link, body[:20])) or _holds_both_ends(body):
        return None
    width = max(map(len, body[:20]))
    names = ["from", "to", *(f"column {i + 1}" for i in range(2, max(width, 3)))]
    note += "no header: took columns 1 and 2 for the ends of each link"
    if (column := _capacity_column(body, width, delimiter)) is not None:
        names[column] = "capacity"
        if any(len(cells) > column for cells in body):
            note += (
                f", and column {column + 1} for its capacity (if that is something else, "
                "add a header such as `from,to,weight`)"
            )
    return _Columns(names, (0, 1), after, note)


def _is_header(first: list[str], rest: Sequence[list[str]]) -> bool:
    """Whether a first row differs from the links below it, as the names of columns do."""
    if len(first) < 2 or not rest or any(not 2 <= len(cells) <= len(first) for cells in rest[:20]):
        return False
    if any(map(_is_figure, first[2:])) or any(_PAIR.fullmatch(cell) for cell in first):
        return False
    if {cell for cells in rest for cell in cells[:2]} & set(first[:2]):
        return False
    pair = " ".join(_word(cell) for cell in first[:2])
    is_pair = _NUMBERED_PAIR.fullmatch(pair) is not None
    heads_figures = any(
        not _is_figure(name) and all(_is_figure(cells[i]) for cells in rest[:20] if len(cells) > i)
        for i, name in enumerate(first)
        if any(len(cells) > i for cells in rest[:20])
    )
    return is_pair or heads_figures or bool(_find([_word(cell) for cell in first], _DOUBTFUL))


def _columns_of_names(body: Sequence[list[str]]) -> tuple[int, int]:
    """The first two columns that hold no figures, if the nodes are not numbered."""
    columns = enumerate(zip(*body[:20], strict=False))
    named = [i for i, cells in columns if not any(map(_is_figure, cells))]
    return (named[0], named[1]) if len(named) > 1 and named[0] < 2 else (0, 1)


def _inet_preamble(rows: Sequence[Row]) -> tuple[int, str] | None:
    """The last line before the links of an Inet file, and a note. None for any other table.

    Inet writes the numbers of nodes and links, then `id x y` for each node from 0, then the links.
    A file that only nearly fits is refused, since its nodes would otherwise pass for links.
    """
    for index, (line, counts) in enumerate(rows[: _TITLE_ROWS + 1]):
        if len(counts) == 2 and all(map(_COUNT.fullmatch, counts)):
            return _after_inet_nodes(line, int(counts[0]), int(counts[1]), rows[index + 1 :])
        if _is_figure(counts[0]):
            break
    return None


def _after_inet_nodes(
    line: int, nodes: int, links: int, rest: Sequence[Row]
) -> tuple[int, str] | None:
    listed = rest[:nodes]
    odd = [row for i, row in enumerate(listed) if row[1][0] != str(i) or len(row[1]) < 3]
    if nodes and not odd and len(rest) == nodes + links:
        return listed[-1][0], f"took line {line} for counts, and then {nodes} nodes; "
    # One row may be damaged, lost or added, which may shift the ids after it by one.
    ids = [cells[0] if len(cells) > 2 else "" for _, cells in listed]
    fitting = sum(name in (str(i - 1), str(i), str(i + 1)) for i, name in enumerate(ids))
    steps = sum(a.isdecimal() and b == str(int(a[:9]) + 1) for a, b in pairwise(ids))
    if fitting < max(3, len(ids) - 1) or steps < len(ids) - 3 or len(rest) == links:
        return None
    if odd:
        raise misfit(" ".join(odd[0][1]), "the next node of an Inet file", "id x y", odd[0][0])
    raise TopologyError(
        f"this looks like an Inet file of {nodes} nodes and {links} links, but {len(rest)} rows "
        "follow; is it cut off? If all its rows are links, start with `from to capacity`",
        line,
    )


def _counts(rows: Sequence[Row]) -> tuple[int, str]:
    """The last line before the links, if the first row counts the nodes and the links."""
    (line, first), rest = rows[0], rows[1:]
    if len(first) > 2 or not rest or not all(map(_COUNT.fullmatch, first)):
        return 0, ""
    nodes, links = int(first[0]), int(first[-1])
    is_wide = all(len(cells) > 2 for _, cells in rest)
    named = {end for _, cells in rest for end in cells[:2]}
    fits = len(rest) == links and len(named) <= nodes
    if len(first) == 1 or (fits and is_wide):
        return line, f"took line {line} for a count of what follows; "
    return 0, f"took line {line} for a link; delete it if it only counts the rest; " if fits else ""


def _could_be_link(cells: list[str]) -> bool:
    if len(cells) < 2 or cells[0].endswith(":"):
        return False
    return len(cells) == 2 or _is_figure(cells[2]) or _PAIR.fullmatch(cells[2]) is not None


def _holds_both_ends(body: Sequence[list[str]]) -> bool:
    """Whether the rows are like `a-b,10`, where the second column is no node."""
    return all(
        len(cells) == 2 and re.search(r"\w[- ,;]\w", cells[0]) and _is_figure(cells[1])
        for cells in body[:20]
    )


def _capacity_column(body: Sequence[list[str]], width: int, delimiter: str) -> int | None:
    for column in range(2, width):
        if all(is_speed(cells[column]) for cells in body[:20] if len(cells) > column):
            return column
    thirds = {cells[2] for cells in body if len(cells) > 2}
    is_caida = delimiter == "|" and thirds <= {"-1", "0", "1"} and thirds != {"1"}  # who pays whom
    return None if width > 3 or is_caida or any(map(_PAIR.fullmatch, thirds)) else 2


def _is_figure(cell: str) -> bool:
    return re.match(r"-?\.?\d", cell) is not None


def _word(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell.casefold())


def _find(words: list[str], pairs: Sequence[tuple[str, str]]) -> tuple[int, int] | None:
    for tail, head in pairs:
        if tail in words and head in words:
            return words.index(tail), words.index(head)
    return None
