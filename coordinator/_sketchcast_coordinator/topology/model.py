"""A checked network, and each node's local view of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

from _sketchcast_node.planning.view import CacheCost, LinkCost, LinkView, LocalView, Method
from _sketchcast_node.schema import Scheme

FORMAT_VERSION = 1  # of topology files

Arc = tuple[str, str]  # the tail and the head of a link
Caching = Literal["none", "edge", "peer", "edge+peer"]


@dataclass(frozen=True)
class Link:
    tail: str
    head: str
    capacity: float
    cost: LinkCost = field(default_factory=LinkCost)
    delay: float = 0.0  # seconds, one way


@dataclass(frozen=True)
class Topology:
    name: str
    source: str
    terminals: tuple[str, ...]
    links: tuple[Link, ...]
    rate: float
    caches: tuple[str, ...]
    rounds: int = 100
    change: float = 0.01
    cache_cost: CacheCost = field(default_factory=CacheCost)
    node_cache_costs: Mapping[str, CacheCost] = field(default_factory=dict)
    scheme: Scheme = "passthrough"
    unit: float | None = None  # bytes per second that a capacity of 1 stands for
    notes: tuple[str, ...] = field(default=(), compare=False)  # what reading it had to assume

    @cached_property
    def nodes(self) -> tuple[str, ...]:
        """The source, then the others in the order in which the links name them."""
        ends = (end for link in self.links for end in (link.tail, link.head))
        return tuple(dict.fromkeys((self.source, *ends)))

    def view(self, node: str, method: Method = "proximal", seed: int = 0) -> LocalView:
        return LocalView(
            name=node,
            is_source=node == self.source,
            terminals=self.terminals,
            rate=self.rate,
            rounds=self.rounds,
            change=self.change,
            has_storage=node in self.caches,
            cache_cost=self.node_cache_costs.get(node, self.cache_cost),
            in_links=tuple(_seen(link, link.tail) for link in self.links if link.head == node),
            out_links=tuple(_seen(link, link.head) for link in self.links if link.tail == node),
            method=method,
            seed=seed,
        )

    def with_caching(self, caching: Caching) -> "Topology":
        """One of the paper's four scenarios.

        The peers are the terminals. The edge is the relays that have storage or, if none has,
        the relays next to a terminal.
        """
        relays = [node for node in self.nodes[1:] if node not in self.terminals]
        last_hops = {link.tail for link in self.links if link.head in self.terminals}
        edge = [n for n in relays if n in self.caches] or [n for n in relays if n in last_hops]
        return replace(
            self,
            caches=(
                *(edge if "edge" in caching else ()),
                *(self.terminals if "peer" in caching else ()),
            ),
        )


def _seen(link: Link, peer: str) -> LinkView:
    return LinkView(peer=peer, capacity=link.capacity, cost=link.cost)
