"""GraphML, as the Internet Topology Zoo, networkx and yEd write it."""

from _sketchcast_coordinator.topology.errors import TopologyError
from _sketchcast_coordinator.topology.importing.formats.xmltree import Element
from _sketchcast_coordinator.topology.importing.graph import (
    Edge,
    Graph,
    ends_of,
    required,
    second_graph,
)

_MAX_KEYS = 256  # each may give a default to every node or edge


def read_graphml(root: Element) -> Graph:
    for hyperedge in root.below("hyperedge"):
        raise TopologyError("a hyperedge is no link; replace it with edges", hyperedge.line)
    for second in root.find("graph")[1:]:
        raise second_graph(second.line)
    keys, graph = _Keys(root), Graph()
    for node in root.below("node"):
        node_id = required(node.attributes, "id", "a node", node.line)
        graph.add_node(node_id, keys.values(node, "NodeLabel"), node.line)
    for level in root.below("graph"):  # a node may hold a graph of its own
        for edge in level.find("edge"):
            stated = edge.attributes.get("directed") or level.attributes.get("edgedefault", "")
            one_way = stated.strip().casefold() in ("true", "1", "directed")
            ends, values = ends_of(edge.attributes, edge.line), keys.values(edge, "EdgeLabel")
            graph.add_edge(Edge(*ends, "one-way" if one_way else "both", values, edge.line))
    for top in root.find("graph"):
        graph.attributes = keys.values(top)
    return graph


class _Keys:
    """The attributes that the file declares."""

    def __init__(self, root: Element) -> None:
        self._names: dict[str, str] = {}  # by their ids
        self._defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}, "graph": {}}
        for key in root.find("key"):
            if len(self._names) == _MAX_KEYS:
                raise TopologyError(
                    f"more than the limit of {_MAX_KEYS} keys; remove some", key.line
                )
            key_id = required(key.attributes, "id", "a key", key.line)
            name = self._names[key_id] = key.attributes.get("attr.name", key_id)
            for tag, defaults in self._defaults.items():
                if key.attributes.get("for", "all") in (tag, "all"):
                    defaults.update((name, default.text) for default in key.find("default"))

    def values(self, element: Element, label_tag: str = "") -> dict[str, str]:
        """An element's data. yEd keeps its label deep inside them, under `label_tag`."""
        own: dict[str, str] = {}
        for data in element.find("data"):
            if data.text:
                key = data.attributes.get("key", "")
                own[self._names.get(key, key)] = data.text
            for label in data.below(label_tag):
                if label.text:
                    own.setdefault("label", label.text)
        return self._defaults[element.tag] | own
