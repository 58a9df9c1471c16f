"""A network as a foreign file gives it: no source, no terminals, and all its quirks left in."""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from _sketchcast_coordinator.topology.checks import folder_key
from _sketchcast_coordinator.topology.errors import TopologyError, quote

# Larger than a topology's limits, as only the part that serves the terminals is kept.
MAX_INPUT_BYTES = 16 << 20
MAX_INPUT_NODES = 10_000
MAX_INPUT_LINKS = 50_000
MAX_INPUT_DEPTH = 32
MAX_INPUT_LINES = 500_000
MAX_INPUT_VALUES = 500_000  # GML keys, or XML elements

# A `listed` edge serves the way back too, unless the file lists that way by itself.
Direction = Literal["both", "one-way", "listed"]


@dataclass(frozen=True, slots=True)
class Edge:
    tail: str
    head: str
    direction: Direction
    attributes: Mapping[str, str]
    line: int | None = None


@dataclass
class Graph:
    labels: dict[str, str] = field(default_factory=dict)  # by id; empty where a node has none
    edges: list[Edge] = field(default_factory=list)
    attributes: dict[str, str] = field(default_factory=dict)
    decimal_comma: bool = False  # likely, so that a point may stand between thousands
    _spellings: dict[str, str] = field(default_factory=dict, init=False)

    def add_node(self, node: str, attributes: Mapping[str, str], line: int | None = None) -> None:
        if node in self.labels:
            raise TopologyError(f"two nodes have the id {quote(node)}; give each its own", line)
        if len(self.labels) == MAX_INPUT_NODES:
            raise too_many(MAX_INPUT_NODES, "nodes", line)
        folded = {key.casefold(): value for key, value in attributes.items()}
        self.labels[node] = tidy(folded.get("label") or folded.get("name") or "")

    def add_edge(self, edge: Edge) -> None:
        if len(self.edges) == MAX_INPUT_LINKS:
            raise too_many(MAX_INPUT_LINKS, "links", edge.line)
        self.edges.append(edge)

    def add_ends(self, edge: Edge) -> None:
        """For files that name their nodes only in their links."""
        for end in (edge.tail, edge.head):
            if end not in self.labels:
                if (other := self._spellings.setdefault(folder_key(end), end)) != end:
                    raise TopologyError(
                        f"the nodes {quote(end)} and {quote(other)} differ only in letter case or "
                        "form; spell them alike if they are one node, or else rename one",
                        edge.line,
                    )
                self.add_node(end, {}, edge.line)

    def check(self) -> None:
        if not self.edges:
            raise TopologyError("the file holds no links; is it the right file?")
        for edge in self.edges:
            for end in (edge.tail, edge.head):
                if end not in self.labels:
                    raise TopologyError(
                        f"a link names the unknown node {quote(end)}; add it or correct the id",
                        edge.line,
                    )


def tidy(text: str) -> str:
    """Text with single spaces and composed accents, so that what looks equal is equal."""
    return unicodedata.normalize("NFC", " ".join(text.split()))


def required(attributes: Mapping[str, str], key: str, what: str, line: int | None) -> str:
    if text := tidy(attributes.get(key, "")):
        return text
    raise TopologyError(f"{what} has no {key!r}; add it", line)


def too_deep(line: int | None) -> TopologyError:
    return TopologyError(
        f"nested deeper than the limit of {MAX_INPUT_DEPTH} levels; is it the right file?", line
    )


def too_many(limit: int, what: str, line: int | None) -> TopologyError:
    return TopologyError(f"more than the limit of {limit:,} {what}; use a smaller network", line)
