"""Text as rows of cells, as spreadsheets save them and as people type them."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from _sketchcast_coordinator.topology.errors import TopologyError
from _sketchcast_coordinator.topology.importing.graph import tidy

Row = tuple[int, list[str]]  # its line and its cells

DELIMITERS = ",;\t| "
_FIRST_ROWS = 20
_MAX_COLUMNS = 1024
_RULE = re.compile(r"[-=+:]{2,}|")  # under the header of a Markdown or psql table
_UNIT = re.compile(r"[kmgt]i?(?:bits?|b)(?:/s|ps)|bps|bit/s", re.IGNORECASE)


def rows_of(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that hold something, without their empty last cells."""
    if delimiter == " ":
        text = text.replace("\t", " ").replace("\u00a0", " ").replace("\u3000", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if any("\n" in cell and cell.count(delimiter) > 1 for cell in row):
                raise TopologyError("a quote is never closed; close it", line)
            cells = [tidy(cell) for cell in row[: _MAX_COLUMNS + 1]]
            if delimiter == " ":
                cells = _words(cells)
            elif delimiter == "|" and len(cells) > 2 and not cells[0] and not cells[-1]:
                del cells[0]  # the frame of a Markdown table
            while cells and not cells[-1]:
                cells.pop()
            if not all(_RULE.fullmatch(cell) for cell in cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise TopologyError(f"not valid CSV ({error}); check the quotes", line) from None


def first_rows(text: str, delimiter: str) -> list[Row]:
    """Up to 20 rows and their comments. A fault in them is for the real reading to report."""
    rows: list[Row] = []
    found = 0
    try:
        for row in islice(rows_of(text[:100_000], delimiter), 1000):
            rows.append(row)
            found += not is_comment(row[1])
            if found == _FIRST_ROWS:
                break
    except TopologyError:
        pass
    return rows


def is_comment(cells: list[str]) -> bool:
    """`#1,#2,10` is a link, but `# a note`, `#note` and `% a note` are not."""
    return re.match(r"#(?![0-9])|%(?!\w)|//|sep=|```", cells[0]) is not None


def _words(cells: list[str]) -> list[str]:
    """With spaces as the delimiter, `10 Gbps` is still one value, and a comment may follow."""
    words: list[str] = []
    for cell in cells:
        if words and cell == "#":
            break
        if len(words) > 2 and words[-1][-1:].isdigit() and _UNIT.fullmatch(cell):
            words[-1] += f" {cell}"
        else:
            words.append(cell)
    return words
