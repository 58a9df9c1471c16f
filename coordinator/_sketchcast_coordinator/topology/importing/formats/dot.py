"""Graphviz's DOT, parsed by pydot."""

import html
import re
import warnings
from collections.abc import Mapping
from typing import Any

from _sketchcast_coordinator.topology.errors import TopologyError, counted, quote
from _sketchcast_coordinator.topology.importing.graph import (
    Direction,
    Edge,
    Graph,
    check_links,
    second_graph,
    tidy,
    too_many,
)

# pydot reads some 10 kB a second, and each level of braces doubles the time of what they hold.
MAX_DOT_CHARACTERS = 500_000
MAX_DOT_DEPTH = 8

_STRING = r'"(?:[^"\\]|\\.)*"'
_TOKEN = re.compile(
    rf"{_STRING}|//[^\n]*|#[^\n]*|/\*.*?\*/|=\s*<(?:[^<>]|<[^<>]*>)*>|[\[\]{{}};]"
    r"|(?P<key>\b(?:name|src|dst|obj_dict|self)(?=\s*=))"
    r"|=\s*(?P<value>-?[0-9.]+[^\W\d][\w/.+-]*)",
    re.DOTALL,
)
_NODE = re.compile(rf"{_STRING}|<.*>|[^:]*", re.DOTALL)  # what follows is a port
_Statement = Mapping[str, Any]  # pydot's record of a node, an edge or a subgraph


def read_dot(text: str) -> Graph:
    top = _parse(text)
    reader = _Reader(directed=top["type"] == "digraph", strict=top["strict"])
    reader.visit(top, {})
    return reader.finish()


def _parse(text: str) -> _Statement:
    if len(text) > MAX_DOT_CHARACTERS:
        raise too_many(MAX_DOT_CHARACTERS, "characters of DOT", None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pydot uses names that pyparsing has deprecated
        from pydot.dot_parser import GraphParser
        from pyparsing import ParseBaseException

    try:
        graphs = GraphParser.parser.parse_string(_for_pydot(text), parse_all=True)
    except ParseBaseException as error:
        raise TopologyError(
            f"not valid DOT at {quote(error.line[error.col - 1 :].strip())}; check the brackets, "
            "and put quotes around a name that has other signs than letters, digits and _",
            error.lineno,
        ) from None
    except RecursionError:
        raise TopologyError("the DOT is nested too deeply; is it the right file?") from None
    if len(graphs) > 1:
        raise second_graph(None)
    top: _Statement = graphs[0].obj_dict
    return top


def _for_pydot(text: str) -> str:
    """The same graph, without the spellings that pydot misreads or fails on.

    It would read `bw=1e9` and `bw=10G` as 1 and 10, knows no `;` between attributes, and passes
    attributes as keyword arguments, of which some are taken.
    """
    depth, in_brackets = 0, False

    def mend(match: re.Match[str]) -> str:
        nonlocal depth, in_brackets
        token = match[0]
        if match["key"]:
            return token.upper() if in_brackets else token
        if match["value"]:
            return token.replace(match["value"], f'"{match["value"]}"')
        depth += (token == "{") - (token == "}")
        if depth > MAX_DOT_DEPTH:
            raise TopologyError(
                f"braces nested deeper than the limit of {MAX_DOT_DEPTH} levels; flatten them",
                text.count("\n", 0, match.start()) + 1,
            )
        in_brackets = token == "[" or (in_brackets and token != "]")
        return "," if token == ";" and in_brackets else token

    return _TOKEN.sub(mend, text.replace("\u00a0", " "))


class _Reader:
    def __init__(self, directed: bool, strict: bool) -> None:
        self._directed, self._strict = directed, strict
        self._nodes: dict[str, dict[str, str]] = {}
        self._edges: dict[object, tuple[str, str, dict[str, str]]] = {}
        self._members: dict[int, list[str]] = {}  # of each subgraph that has been visited

    def visit(self, graph: _Statement, inherited: Mapping[str, str]) -> list[str]:
        """Take in a graph's statements in their order, and return its nodes."""
        if id(graph) in self._members:  # the middle of `a -> {b c} -> d` belongs to two edges
            return self._members[id(graph)]
        defaults, members = dict(inherited), []
        groups = (*graph["nodes"].values(), *graph["edges"].values(), *graph["subgraphs"].values())
        for statement in sorted(
            (s for group in groups for s in group), key=lambda s: s["sequence"]
        ):
            own = _attributes(statement)
            if statement["type"] == "edge":
                tails, heads = (self._end(end, defaults) for end in statement["points"])
                self._join(tails, heads, defaults, own)
                members += tails + heads
            elif statement["type"] != "node":
                members += self.visit(statement, defaults)
            elif statement["name"].casefold() == "edge":
                defaults |= own
            elif statement["name"].casefold() not in ("node", "graph"):
                members += self._end(statement["name"], defaults)
                self._nodes[members[-1]] |= own
        self._members[id(graph)] = list(dict.fromkeys(members))
        return self._members[id(graph)]

    def finish(self) -> Graph:
        graph, hidden = Graph(), 0
        for node, values in self._nodes.items():
            graph.add_node(node, {"label": values.get("label", "").replace("\\N", node)})
        for tail, head, values in self._edges.values():
            if "invis" in values.get("style", ""):
                hidden += 1
                continue
            arrow = values.get("dir", "forward" if self._directed else "none")
            direction: Direction = "one-way" if arrow in ("forward", "back") else "both"
            ends = (head, tail) if arrow == "back" else (tail, head)
            graph.add_edge(Edge(*ends, direction, values))
        if hidden:
            graph.notes.append(f"left out {counted(hidden, 'invisible edge')}")
        return graph

    def _end(self, end: str | _Statement, defaults: Mapping[str, str]) -> list[str]:
        if not isinstance(end, str):
            return self.visit(end, defaults)
        match = _NODE.match(end)
        assert match is not None
        self._nodes.setdefault(node := _plain(match[0]), {})
        return [node]

    def _join(
        self, tails: list[str], heads: list[str], defaults: dict[str, str], own: dict[str, str]
    ) -> None:
        for tail in tails:
            for head in heads:
                # In a strict graph, an edge that is written again is the same edge.
                same = (tail, head) if self._directed else frozenset((tail, head))
                key = same if self._strict else len(self._edges)
                self._edges.setdefault(key, (tail, head, dict(defaults)))[2].update(own)
                check_links(len(self._edges), None)


def _attributes(statement: _Statement) -> dict[str, str]:
    values = statement["attributes"]
    for key, value in values.items():
        if value is None and statement["type"] == "edge":
            raise TopologyError(
                f"an edge's attribute {quote(key)} has no value; if it is a unit, put the whole "
                'value in quotes, as in capacity="10 Gbps"'
            )
    return {_plain(key): _plain(value or "") for key, value in values.items()}


def _plain(text: str) -> str:
    """An identifier as Graphviz would show it, on one line."""
    if text.startswith("<"):
        text = html.unescape(re.sub(r"<[^<>]*>", " ", text[1:-1]))
    elif text.startswith('"'):
        text = re.sub(r"\\[nlr]", " ", text[1:-1]).replace('\\"', '"')
    return tidy(text)
