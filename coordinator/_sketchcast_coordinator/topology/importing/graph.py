"""A network as a foreign file gives it: no source, no terminals, and all its quirks left in."""

import unicodedata
from collections.abc import Iterator, Mapping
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

# What files call the two ends of a link, in lower case and without spaces.
END_NAMES = (
    *(("from", "to"), ("source", "target"), ("source", "destination"), ("src", "dst")),
    *(("src", "dest"), ("node1", "node2"), ("nodea", "nodeb"), ("tail", "head")),
    *(("source", "dest"), ("src", "tgt"), ("src", "target"), ("origin", "destination")),
)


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
    notes: list[str] = field(default_factory=list)  # what its reader had to assume
    _spellings: dict[str, str] = field(default_factory=dict, init=False)

    def add_node(self, node: str, attributes: Mapping[str, str], line: int | None = None) -> None:
        if node in self.labels:
            raise TopologyError(f"two nodes have the id {quote(node)}; give each its own", line)
        if len(self.labels) == MAX_INPUT_NODES:
            raise too_many(MAX_INPUT_NODES, "nodes", line)
        folded = {key.casefold(): value for key, value in attributes.items()}
        self.labels[node] = tidy(folded.get("label") or folded.get("name") or "")

    def add_edge(self, edge: Edge) -> None:
        check_links(len(self.edges) + 1, edge.line)
        self.edges.append(edge)

    def add_link(self, edge: Edge) -> None:
        """An edge and its ends, for files that name their nodes only in their links."""
        self.add_edge(edge)
        for end in (edge.tail, edge.head):
            if end not in self.labels:
                if (other := self._spellings.setdefault(folder_key(end), end)) != end:
                    raise TopologyError(
                        f"the nodes {quote(end)} and {quote(other)} differ only in letter case or "
                        "form; spell them alike if they are one node, or else rename one",
                        edge.line,
                    )
                self.add_node(end, {}, edge.line)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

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


def ends_of(attributes: Mapping[str, str], line: int | None) -> tuple[str, str]:
    tail, head = (required(attributes, end, "an edge", line) for end in ("source", "target"))
    return tail, head


def lines_of(text: str, comments: str = "#", tabs: bool = False) -> Iterator[tuple[int, str]]:
    """The numbered lines that are neither blank nor comments, tidied. `tabs` keeps those."""
    for line, raw in enumerate(text.split("\n"), start=1):
        entry = "\t".join(map(tidy, raw.strip().split("\t"))) if tabs else tidy(raw)
        if entry and entry[0] not in comments:
            yield line, entry


def check_links(count: int, line: int | None) -> None:
    if count > MAX_INPUT_LINKS:
        raise too_many(MAX_INPUT_LINKS, "links", line)


def check_count(found: int, stated: int, what: str, line: int | None) -> None:
    if found != stated:
        raise TopologyError(
            f"the file announces {stated} {what} but holds {found}; is it cut off?", line
        )


def misfit(text: str, what: str, example: str, line: int | None) -> TopologyError:
    return TopologyError(f"{quote(text)} is not {what}; write it like `{example}`", line)


def second_graph(line: int | None) -> TopologyError:
    where = "starts here" if line else "follows the first"
    return TopologyError(f"a second graph {where}; keep one in a file", line)


def too_deep(line: int | None) -> TopologyError:
    return TopologyError(
        f"nested deeper than the limit of {MAX_INPUT_DEPTH} levels; is it the right file?", line
    )


def too_many(limit: int, what: str, line: int | None) -> TopologyError:
    return TopologyError(f"more than the limit of {limit:,} {what}; use a smaller network", line)
