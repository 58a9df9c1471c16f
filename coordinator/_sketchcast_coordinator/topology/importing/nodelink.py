"""Node-link JSON, as networkx, topohub and d3 write it."""

import json
from typing import Any

from _sketchcast_coordinator.topology.errors import TopologyError, quote
from _sketchcast_coordinator.topology.importing.graph import Direction, Edge, Graph, required

_DIRECTIONS: dict[str, Direction] = {
    "true": "one-way",
    "1": "one-way",
    "false": "both",
    "0": "both",
}


def read_node_link(text: str) -> Graph:
    document = _load(text)
    top = _folded(document) if isinstance(document, dict) else {"links": document}
    if "terminals" in top:
        raise TopologyError("this is a topology file already; give it to `sketchcast plan`")
    if ("links" in top) == ("edges" in top):
        raise TopologyError("node-link JSON has one list called 'links' or 'edges'; give it one")
    graph = Graph()
    if isinstance(top.get("graph"), dict):
        graph.attributes = _texts(top["graph"])
    for index, node in enumerate(_list(top, "nodes")):
        values = _texts(node if isinstance(node, dict) else {"id": node})
        folded = {"id": str(index)} | _folded(values)  # d3 numbers nodes by their place
        graph.add_node(required(folded, "id", f"node {index + 1}", None), values)
    declared = bool(graph.labels)
    direction = _DIRECTIONS.get(_texts(top).get("directed", "").casefold(), "listed")
    for index, link in enumerate(_list(top, "links" if "links" in top else "edges")):
        values = _texts(link) if isinstance(link, dict) else {}
        folded = _folded(values)
        ends = ("from", "to") if "from" in folded else ("source", "target")
        tail, head = (required(folded, end, f"link {index + 1}", None) for end in ends)
        edge = Edge(tail, head, direction, values)
        graph.add_edge(edge)
        if not declared:
            graph.add_ends(edge)
    return graph


def _load(text: str) -> Any:
    """The document, with its numbers left as they were typed."""
    try:
        return json.loads(
            text, parse_int=str, parse_float=_real, parse_constant=str, object_pairs_hook=_object
        )
    except json.JSONDecodeError as error:
        raise TopologyError(
            f"not valid JSON ({error.msg}); check the commas, brackets and quotes", error.lineno
        ) from None
    except RecursionError:
        raise TopologyError("the JSON is nested too deeply; is it the right file?") from None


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


def _texts(mapping: dict[str, Any]) -> dict[str, str]:
    """The simple values. A flat list counts, as networkx writes a node (0, 1) as one."""
    texts = {}
    for key, value in mapping.items():
        if isinstance(value, str | bool):
            texts[key] = str(value)
        elif isinstance(value, list) and all(isinstance(part, str) for part in value):
            texts[key] = f"({', '.join(value)})"
    return texts
