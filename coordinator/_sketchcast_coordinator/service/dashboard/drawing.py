"""Where the page puts each node and link."""

from blake3 import blake3

from _sketchcast_coordinator.service.dashboard.models import Drawing, PlacedNode, RoutedLink
from _sketchcast_coordinator.topology.layers import layout
from _sketchcast_coordinator.topology.model import Topology


def drawing_id(topology: Topology) -> str:
    links = [(link.tail, link.head, link.capacity) for link in topology.links]
    return blake3(repr((topology.source, links)).encode()).hexdigest(8)


def draw(topology: Topology) -> Drawing:
    places = layout(topology)
    return Drawing(
        id=drawing_id(topology),
        nodes=[PlacedNode(name=node, at=places.positions[node]) for node in topology.nodes],
        links=[
            RoutedLink(
                tail=link.tail,
                head=link.head,
                route=places.routes[link.tail, link.head],
            )
            for link in topology.links
        ],
    )
