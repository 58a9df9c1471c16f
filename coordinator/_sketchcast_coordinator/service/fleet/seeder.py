"""The Seeder of a fleet: it makes each node's configuration from the roster and the graph."""

import asyncio
from collections.abc import Iterable
from dataclasses import dataclass

from _sketchcast_coordinator.service.fleet.overlay import Overlay
from _sketchcast_coordinator.service.fleet.registry import Registry
from _sketchcast_coordinator.service.fleet.roster import SOURCE
from _sketchcast_coordinator.service.seeding import Changed, Member
from _sketchcast_coordinator.topology.model import Link, Topology
from _sketchcast_node.config import NodeConfig
from _sketchcast_node.schema import Scheme

_STRIPES = 16


@dataclass(frozen=True)
class Presence:
    """What a replica said when it last dialled in."""

    source_url: str  # as that replica reaches it
    relay_url: str | None
    bwlimit: int | None


class FleetSeeder:
    name = "fleet"
    source = SOURCE
    scheme: Scheme = "passthrough"

    def __init__(self, registry: Registry, bwlimit: int | None) -> None:
        self._registry, self._bwlimit = registry, bwlimit
        self.overlay = Overlay(SOURCE)
        self.members = {SOURCE: Member("source")}
        self.presences: dict[str, Presence] = {}
        self._changed: Changed = lambda _: None
        self._topology: Topology | None = None
        self.take_roster()

    @property
    def topology(self) -> Topology:
        if self._topology is None:
            tails, replicas = self.overlay.graph.tails, tuple(self._registry.roster.members)
            links = tuple(Link(tail, head, 1) for head in tails for tail in tails[head])
            self._topology = Topology(self.name, SOURCE, replicas, links, rate=1, caches=replicas)
        return self._topology

    def config(self, node: str) -> NodeConfig:
        """A node that has no place in the graph is told that it has no neighbours."""
        graph, members = self.overlay.graph, self._registry.roster.members
        tails, heads = graph.tails.get(node, ()), graph.heads.get(node, {})
        return NodeConfig(
            network=self._registry.fleet[:16],
            name=node,
            role=self.members[node].role,
            addresses={tail: self._url(tail, node) for tail in tails},
            stripes={head: _STRIPES // len(graph.tails[head]) for head in heads},
            terminals=tuple(members) if node == SOURCE else (),
            only=self.members[node].only,
            only_of={n: m.only for n, m in members.items() if m.only} if node == SOURCE else {},
            keys={
                peer: self._registry.source_key if peer == SOURCE else members[peer].key
                for peer in (*tails, *heads)
            },
            paces={head: pace for head in heads if (pace := self._pace(node, head))},
            link_rate=(self._bwlimit or 0) if node == SOURCE else 0,
        )

    async def run(self, changed: Changed) -> None:
        self._changed = changed
        changed(None)
        await asyncio.Future()

    def set_source_url(self, url: str) -> None:
        self.members[SOURCE] = Member("source", url)

    def take_roster(self) -> None:
        """Follow a change of the roster."""
        known = self._registry.roster.members
        gone = self.members.keys() - known.keys() - {SOURCE}
        for name in gone:
            del self.members[name]
            self.presences.pop(name, None)
            self.overlay.remove(name)
        differing = {
            name: Member("terminal", only=member.only)
            for name, member in known.items()
            if name not in self.members or self.members[name].only != member.only
        }
        self.members.update(differing)
        if gone or differing:
            self.tell([SOURCE, *gone, *differing])

    def tell(self, also: Iterable[str] = ()) -> None:
        """Have the coordinator seed again the nodes whose links have changed, and `also` these."""
        if nodes := self.overlay.graph.take_changed().union(also):
            self._topology = None
            self._changed(nodes)

    def _url(self, tail: str, head: str) -> str:
        url = self.presences[head].source_url if tail == SOURCE else self.presences[tail].relay_url
        assert url
        return url

    def _pace(self, tail: str, head: str) -> float | None:
        """Bytes a second for this link, or None for no limit.

        The head's limit is divided among its tails, so that data does not queue up at the head.
        """
        own = self._bwlimit if tail == SOURCE else self.presences[tail].bwlimit
        theirs = self.presences[head].bwlimit
        share = theirs and theirs / len(self.overlay.graph.tails[head])
        return min(filter(None, (own, share)), default=None)
