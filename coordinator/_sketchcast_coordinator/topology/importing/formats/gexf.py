"""GEXF, as Gephi and networkx write it."""

from _sketchcast_coordinator.topology.importing.formats.xmltree import Element
from _sketchcast_coordinator.topology.importing.graph import (
    Edge,
    Graph,
    ends_of,
    required,
    second_graph,
)


def read_gexf(root: Element) -> Graph:
    graph = Graph()
    for second in root.find("graph")[1:]:
        raise second_graph(second.line)
    for top in root.find("graph"):
        titles, defaults = _declared(top)
        for node in top.below("node"):
            node_id = required(node.attributes, "id", "a node", node.line)
            graph.add_node(node_id, node.attributes, node.line)
        for edge in top.below("edge"):
            values = defaults | edge.attributes
            for value in edge.find("attvalues", "attvalue"):
                key = value.attributes.get("for") or value.attributes.get("id", "")
                values[titles.get(key, key)] = value.attributes.get("value", "")
            stated = edge.attributes.get("type") or top.attributes.get("defaultedgetype", "")
            one_way = stated.strip().casefold() == "directed"
            ends = ends_of(edge.attributes, edge.line)
            graph.add_edge(Edge(*ends, "one-way" if one_way else "both", values, edge.line))
    return graph


def _declared(top: Element) -> tuple[dict[str, str], dict[str, str]]:
    """The titles of the edges' attributes by their ids, and their defaults by their titles."""
    titles: dict[str, str] = {}
    defaults: dict[str, str] = {}
    for group in top.find("attributes"):
        for attribute in group.find("attribute") if group.attributes.get("class") == "edge" else ():
            key = required(attribute.attributes, "id", "an attribute", attribute.line)
            title = titles[key] = attribute.attributes.get("title", key)
            defaults.update((title, default.text) for default in attribute.find("default"))
    return titles, defaults
