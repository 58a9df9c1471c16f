"""What each node is told of a topology."""

from collections.abc import Mapping

from blake3 import blake3

from _sketchcast_coordinator.topology.model import Topology
from _sketchcast_node.config import NodeConfig
from _sketchcast_node.planning.view import Method


def node_configs(
    topology: Topology, addresses: Mapping[str, str], method: Method, seed: int
) -> dict[str, NodeConfig]:
    """The configuration of every node whose in-neighbours all have an address."""
    views = {node: topology.view(node, method, seed) for node in topology.nodes}
    everything = [topology.scheme, *(view.model_dump_json() for view in views.values())]
    network = blake3("\n".join(everything).encode()).hexdigest(8)
    delays: dict[str, dict[str, float]] = {node: {} for node in views}
    for link in topology.links:
        delays[link.tail][link.head] = delays[link.head][link.tail] = link.delay
    return {
        node: NodeConfig(
            network=network,
            view=view,
            scheme=topology.scheme,
            unit=topology.unit,
            delays=delays[node],
            addresses={link.peer: addresses[link.peer] for link in view.in_links},
        )
        for node, view in views.items()
        if all(link.peer in addresses for link in view.in_links)
    }
