"""GraphML, read straight from expat so that entities are refused and faults have lines."""

from dataclasses import dataclass, field
from xml.parsers import expat

from _sketchcast_coordinator.topology.errors import TopologyError, quote
from _sketchcast_coordinator.topology.importing.graph import (
    MAX_INPUT_DEPTH,
    MAX_INPUT_VALUES,
    Direction,
    Edge,
    Graph,
    required,
    too_deep,
    too_many,
)

_MAX_KEYS = 256  # each may give a default to every node or edge


@dataclass
class _Element:
    tag: str
    attributes: dict[str, str]
    line: int
    text: list[str] = field(default_factory=list)
    data: dict[str, str] = field(default_factory=dict)  # what its children say of it


def read_graphml(text: str) -> Graph:
    if text.count("<") - text.count("</") > MAX_INPUT_VALUES:
        raise too_many(MAX_INPUT_VALUES, "values", None)
    return _Reader().read(text)


class _Reader:
    def __init__(self) -> None:
        self._graph = Graph()
        self._open: list[_Element] = []
        self._graphs = 0
        self._names: dict[str, str] = {}  # of the keys, by their ids
        self._defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        # The text is decoded already, whatever its declaration says.
        self._parser = expat.ParserCreate("utf-8")
        self._parser.buffer_text = True
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = lambda text: self._open[-1].text.append(text)
        self._parser.StartDoctypeDeclHandler = self._doctype

    def read(self, text: str) -> Graph:
        # Nothing may precede an XML declaration, so blank lines move behind it.
        body = text.lstrip()
        body = body.replace("?>", "?>" + "\n" * text.count("\n", 0, len(text) - len(body)), 1)
        try:
            self._parser.Parse(body.encode(errors="replace"), True)
        except expat.ExpatError as error:
            raise TopologyError(
                f"not valid XML ({expat.ErrorString(error.code)}); "
                "check the tags, write & as &amp;, and see that the file is whole",
                error.lineno,
            ) from None
        return self._graph

    def _doctype(self, name: str, system: str | None, public: str | None, subset: int) -> None:
        """Entities can only be declared in the internal subset. An external one is never read."""
        if subset:
            raise TopologyError(
                "the DOCTYPE declares its own XML entities or rules, which can expand without "
                "bound; GraphML needs none, so remove the DOCTYPE",
                self._parser.CurrentLineNumber,
            )

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag, line = name.rpartition(":")[2], self._parser.CurrentLineNumber
        if not self._open and tag != "graphml":
            raise TopologyError(f"this XML is {quote(tag)}, not GraphML; export GraphML", line)
        if len(self._open) == MAX_INPUT_DEPTH:
            raise too_deep(line)
        if tag == "hyperedge":
            raise TopologyError("a hyperedge is no link; replace it with edges", line)
        if tag == "graph" and len(self._open) == 1:
            self._graphs += 1
            if self._graphs > 1:
                raise TopologyError("a second graph starts here; keep one in a file", line)
        self._open.append(_Element(tag, attributes, line))

    def _end(self, name: str) -> None:
        element = self._open.pop()
        if not self._open:
            return
        parent, text = self._open[-1], "".join(element.text).strip()
        if element.tag == "default":
            parent.data["default"] = text
        elif element.tag == "key":
            self._declare(element)
        elif element.tag == "data" and text:
            key = element.attributes.get("key", "")
            parent.data[self._names.get(key, key)] = text
        elif element.tag == "NodeLabel" and text:  # yEd's, deep inside a node's data
            for node in [outer for outer in self._open if outer.tag == "node"][-1:]:
                node.data.setdefault("label", text)
        elif element.tag == "node":
            node_id = required(element.attributes, "id", "a node", element.line)
            self._graph.add_node(node_id, self._defaults["node"] | element.data, element.line)
        elif element.tag == "edge":
            self._add_edge(element, parent)
        elif element.tag == "graph":
            self._graph.attributes = element.data

    def _declare(self, key: _Element) -> None:
        if len(self._names) == _MAX_KEYS:
            raise TopologyError(f"more than the limit of {_MAX_KEYS} keys; remove some", key.line)
        key_id = required(key.attributes, "id", "a key", key.line)
        name = self._names[key_id] = key.attributes.get("attr.name", key_id)
        for tag, defaults in self._defaults.items():
            if "default" in key.data and key.attributes.get("for", "all") in (tag, "all"):
                defaults[name] = key.data["default"]

    def _add_edge(self, edge: _Element, graph: _Element) -> None:
        tail, head = (
            required(edge.attributes, end, "an edge", edge.line) for end in ("source", "target")
        )
        stated = edge.attributes.get("directed") or graph.attributes.get("edgedefault", "")
        one_way = stated.strip().casefold() in ("true", "1", "directed")
        direction: Direction = "one-way" if one_way else "both"
        attributes = self._defaults["edge"] | edge.data
        self._graph.add_edge(Edge(tail, head, direction, attributes, edge.line))
