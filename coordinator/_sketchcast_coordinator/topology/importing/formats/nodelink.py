"""Networks in JSON or YAML: lists of nodes and links, or each node's neighbours.

That covers networkx, topohub, d3, Cytoscape, NetJSON, the JSON Graph Format and containerlab.
"""

import json
from collections.abc import Iterator
from typing import Any

from _sketchcast_coordinator.topology.document import Items, Text, Value, is_null, parse_document
from _sketchcast_coordinator.topology.errors import TopologyError, quote
from _sketchcast_coordinator.topology.importing.graph import (
    END_NAMES,
    Direction,
    Edge,
    Graph,
    required,
)

_DIRECTIONS: dict[str, Direction] = {
    "true": "one-way",
    "1": "one-way",
    "false": "both",
    "0": "both",
}
_LINK_LISTS = ("links", "edges", "connections", "adjacency")
_WRAPPERS = ("elements", "topology", "network", "graph", "graphs")
_NESTS = ("data", "properties", "metadata", "attributes", "vars")  # of a node's or link's values
_ENDS = (*END_NAMES, ("u", "v"), ("a", "b"), ("a", "z"))


def read_json(text: str) -> Graph:
    return _read(_load(text))


def read_yaml(text: str) -> Graph:
    return _read(_plain(parse_document(text)))


def _read(document: Any) -> Graph:
    top = _unwrapped(document)
    if "terminals" in top:
        raise TopologyError("this is a topology file already; give it to `sketchcast plan`")
    lists = [key for key in _LINK_LISTS if key in top]
    if not lists and "nodes" not in top and _is_neighbours(document):
        return _from_neighbours(document)
    if len(lists) != 1:
        raise TopologyError("a network needs one list called 'links' or 'edges'; give it one")
    graph = Graph()
    if isinstance(top.get("graph"), dict):
        graph.attributes = _texts(top["graph"])
    for index, values in enumerate(_nodes(top)):
        graph.add_node(required(_folded(values), "id", f"node {index + 1}", None), values)
    by_label = {label: node for node, label in graph.labels.items()}
    add = graph.add_edge if graph.labels else graph.add_link
    direction = _DIRECTIONS.get(_texts(top).get("directed", "").casefold(), "listed")
    links = _list(top, lists[0])
    if lists == ["adjacency"]:  # networkx lists each link at both of its ends
        links, direction = _adjacent(list(graph.labels), links), "one-way"
    for index, link in enumerate(links):
        ends, values = _link(link, f"link {index + 1}", graph)
        tail, head = (end if end in graph.labels else by_label.get(end, end) for end in ends)
        own = _DIRECTIONS.get(values.get("directed", "").casefold(), direction)
        add(Edge(tail, head, own, values))
    return graph


def _unwrapped(document: Any) -> dict[str, Any]:
    """The mapping that holds the lists of nodes and links, with its keys in lower case."""
    if not isinstance(document, dict):
        entries = document if isinstance(document, list) else []
        # Cytoscape puts nodes and links in one list.
        nodes = [e for e in entries if isinstance(e, dict) and "data" in e and not _ends(_texts(e))]
        apart = set(map(id, nodes))
        return {"nodes": nodes, "links": [entry for entry in entries if id(entry) not in apart]}
    top = _folded(document)
    for key in () if top.keys() & {*_LINK_LISTS, "terminals"} else _WRAPPERS:
        inner = top.get(key)
        if key == "graphs" and isinstance(inner, list) and len(inner) == 1:
            inner = inner[0]
        if isinstance(inner, dict) or (key == "elements" and isinstance(inner, list)):
            return top | _unwrapped(inner)
    return top


def _nodes(top: dict[str, Any]) -> Iterator[dict[str, str]]:
    if isinstance(nodes := top.get("nodes"), dict):
        for node, values in nodes.items():
            yield (_texts(values) if isinstance(values, dict) else {}) | {"id": node}
        return
    for index, node in enumerate(_list(top, "nodes")):
        values = _texts(node if isinstance(node, dict) else {"id": node})
        given = _folded(values)
        # d3 numbers nodes by their place.
        yield values if "id" in given else values | {"id": given.get("key", str(index))}


def _link(link: Any, what: str, graph: Graph) -> tuple[tuple[str, ...], dict[str, str]]:
    """A link's two ends and its values. It may be a list: `[a, b]`, `[a, b, 10]`, `[a, b, {}]`."""
    if isinstance(link, list) and 2 <= len(link) <= 3:
        extra = link[2] if len(link) == 3 else {}
        if not isinstance(extra, dict):
            extra = {"capacity": extra}
            graph.note("took the third value of a link for its capacity")
        link = extra | {"from": link[0], "to": link[1]}
    values = _texts(link) if isinstance(link, dict) else {}
    ports = _folded(link).get("endpoints") if isinstance(link, dict) else None
    if isinstance(ports, list) and len(ports) == 2:  # containerlab's `node:interface`
        nodes = (port.get("node") if isinstance(port, dict) else port for port in ports)
        values["from"], values["to"] = (str(node or "").partition(":")[0] for node in nodes)
    folded = _folded(values)
    keys = _ends(values) or (("from", "to") if "from" in folded else ("source", "target"))
    ends = tuple(required(folded, key, what, None) for key in keys)
    return ends, {key: text for key, text in values.items() if key.strip().casefold() not in keys}


def _ends(values: dict[str, str]) -> tuple[str, str] | None:
    keys = _folded(values)
    return next(((tail, head) for tail, head in _ENDS if tail in keys and head in keys), None)


def _adjacent(nodes: list[str], lists: list[Any]) -> list[Any]:
    if len(lists) != len(nodes) or not all(isinstance(entries, list) for entries in lists):
        raise TopologyError("'adjacency' must hold a list for each node; is the file whole?")
    return [
        entry | {"from": node, "to": entry.get("id")} if isinstance(entry, dict) else [node, entry]
        for node, entries in zip(nodes, lists, strict=True)
        for entry in entries
    ]


def _is_neighbours(document: Any) -> bool:
    """`{a: [b, c]}`, `{a: {b: 10}}` or `{a: {b: {capacity: 10}}}`."""
    entries = list(document.values()) if isinstance(document, dict) else []
    return any(entries) and all(isinstance(entry, list | dict | None) for entry in entries)


def _from_neighbours(document: dict[str, Any]) -> Graph:
    graph = Graph(notes=["took each key for a node, and what it holds for its neighbours"])
    for node, entry in document.items():
        for head in entry or ():
            extra = entry[head] if isinstance(entry, dict) else {}
            # A multigraph numbers its parallel links.
            is_bundle = isinstance(extra, dict) and extra and all(map(str.isdecimal, extra))
            for part in extra.values() if is_bundle else [extra or {}]:
                what = f"a link of {quote(node)}"
                ends, values = _link([node, head, part], what, graph)
                graph.add_link(Edge(ends[0], ends[1], "listed", values))
    return graph


def _load(text: str) -> Any:
    """The document, with its numbers left as they were typed. One object a line makes a list."""
    options: dict[str, Any] = {"parse_int": str, "parse_float": _real, "parse_constant": str}
    decoder = json.JSONDecoder(object_pairs_hook=_object, **options)
    documents, at = [], len(text) - len(text.lstrip())
    try:
        while at < len(text):
            document, at = decoder.raw_decode(text, at)
            documents.append(document)
            while text[at : at + 1].isspace():
                at += 1
    except json.JSONDecodeError as error:
        raise TopologyError(
            f"not valid JSON ({error.msg}); check the commas, brackets and quotes", error.lineno
        ) from None
    except RecursionError:
        raise TopologyError("the JSON is nested too deeply; is it the right file?") from None
    return documents[0] if len(documents) == 1 else documents


def _plain(value: Value) -> Any:
    if isinstance(value, Text):
        return None if is_null(value) else value.text
    if isinstance(value, Items):
        return [_plain(item) for item in value.items]
    return _object([(key.text, _plain(item)) for key, item in value.pairs])


def _real(text: str) -> str:
    return text.removesuffix(".0")  # pandas writes the id 7 as 7.0


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise TopologyError(f"the key {quote(key)} is repeated in one object; keep one")
        found[key] = value
    return found


def _folded(mapping: dict[str, Any]) -> dict[str, Any]:
    return {key.strip().casefold(): value for key, value in mapping.items()}


def _list(top: dict[str, Any], key: str) -> list[Any]:
    entries = top.get(key, [])
    if not isinstance(entries, list):
        raise TopologyError(f"{key!r} must be a list; put its entries in square brackets")
    return entries


def _texts(mapping: dict[str, Any], nested: bool = True) -> dict[str, str]:
    """The simple values. A flat list counts, as networkx writes a node (0, 1) as one."""
    texts: dict[str, str] = {}
    for key, value in mapping.items():
        if isinstance(value, str | bool):
            texts[key] = str(value)
        elif isinstance(value, list) and all(isinstance(part, str) for part in value):
            texts[key] = f"({', '.join(value)})"
        elif nested and isinstance(value, dict) and key.strip().casefold() in _NESTS:
            texts = _texts(value, nested=False) | texts
    return texts
