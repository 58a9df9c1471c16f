"""GML, as the Internet Topology Zoo, networkx, igraph and yEd write it.

networkx's reader refuses repeated labels and undeclared parallel links, which most Zoo files have,
and keeps no line numbers.
"""

import html
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from _sketchcast_coordinator.topology.errors import TopologyError, quote
from _sketchcast_coordinator.topology.importing.graph import (
    MAX_INPUT_DEPTH,
    MAX_INPUT_VALUES,
    Edge,
    Graph,
    ends_of,
    required,
    second_graph,
    too_deep,
    too_many,
)

_TOKEN = re.compile(r'#[^\n]*|"[^"]*"?|[\[\]]|[^\s\[\]"]+')
_KEY = re.compile(r"[^\W\d][\w.-]*")
_ENTITY = re.compile(r"&#?\w{1,32};")
_STRUCTURE = frozenset(("graph", "node", "edge", "id", "source", "target", "directed"))


@dataclass
class _Record:
    """A `key [ ... ]` that is still open."""

    key: str
    line: int
    values: dict[str, str] = field(default_factory=dict)


def read_gml(text: str) -> Graph:
    graph = Graph()
    graphs = 0
    for path, record in _records(text):
        values, line = record.values, record.line
        if path == ("graph", "node"):
            graph.add_node(required(values, "id", "a node", line), values, line)
        elif path == ("graph", "edge"):
            graph.add_edge(Edge(*ends_of(values, line), "both", values, line))
        elif path == ("graph",):
            graphs += 1
            if graphs > 1:
                raise second_graph(line)
            graph.attributes = values
    if graph.attributes.get("directed", "0").casefold() in ("1", "true"):
        graph.edges = [replace(edge, direction="one-way") for edge in graph.edges]
    return graph


def _records(text: str) -> Iterator[tuple[tuple[str, ...], _Record]]:
    """Each record as it closes, with the keys that lead to it."""
    stack = [_Record("", 1)]
    tokens = _tokens(text)
    for count, (key, line) in enumerate(tokens):
        if count == MAX_INPUT_VALUES:
            raise too_many(MAX_INPUT_VALUES, "values", line)
        if key == "]" and len(stack) > 1:
            yield tuple(record.key for record in stack[1:]), stack.pop()
            continue
        if not _KEY.fullmatch(key):
            raise TopologyError(
                f"not valid GML: {quote(key)} stands where a key belongs; "
                "check the brackets and quotes",
                line,
            )
        key = key.casefold() if key.casefold() in _STRUCTURE else key
        value, _ = next(tokens, ("]", line))
        if value == "]":
            raise TopologyError(f"not valid GML: {quote(key)} has no value; is it cut off?", line)
        if value != "[":
            value = _unescape(value.strip('"'))
            if stack[-1].values.setdefault(key, value) != value and key in _STRUCTURE:
                raise TopologyError(f"the key {key!r} is repeated; keep one", line)
        elif len(stack) > MAX_INPUT_DEPTH:
            raise too_deep(line)
        else:
            stack.append(_Record(key, line))
    if len(stack) > 1:
        raise TopologyError(
            f"not valid GML: the bracket after {quote(stack[-1].key)} is never closed; "
            "is the file cut off?",
            stack[-1].line,
        )


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    line, counted = 1, 0
    for match in _TOKEN.finditer(text):
        line += text.count("\n", counted, match.start())
        token, counted = match[0], match.start()
        if token[0] == '"' and not token[1:].endswith('"'):
            raise TopologyError("not valid GML: a quote is never closed; close it", line)
        if token[0] != "#":
            yield token, line


def _unescape(text: str) -> str:
    # Only whole entities: by itself, html.unescape would also change `R&regional`.
    return _ENTITY.sub(lambda match: html.unescape(match[0]), text)
