"""The replicas' connections to the source: arriving, being placed, leaving and being revoked.

One rule keeps later versions from a revoked node: every node that gets data has applied a
configuration from after the revocation, which has no link to the revoked one. So a returning relay
gets a place in the graph only once it has dropped its old out-links, and `revoke` cuts off every
node that does not confirm its configuration.
"""

import asyncio
import logging
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from aiohttp import web

from _sketchcast_coordinator.service.cluster import Cluster
from _sketchcast_coordinator.service.fleet.overlay import Pair
from _sketchcast_coordinator.service.fleet.registry import Registry
from _sketchcast_coordinator.service.fleet.roster import SOURCE, Roster
from _sketchcast_coordinator.service.fleet.seeder import FleetSeeder, Presence
from _sketchcast_node.daemon.pulse import answers
from _sketchcast_node.protocol.control import socket_options
from _sketchcast_node.trust.enrolment import TWIN, UNKNOWN_KEY, Introduction
from _sketchcast_node.trust.hosts import caller_id
from _sketchcast_node.web.api import HttpError
from _sketchcast_node.web.server import host_and_port

log = logging.getLogger("sketchcast")

_CONFIRM_SECONDS = 3.0  # after a revocation; a node that is slower has to dial in again
_TWIN_SECONDS = 5.0  # for a connected node to answer, when another calls with its key
_HEARTBEAT_SECONDS = 15  # aiohttp pings after this much silence, and waits half as long again
_LOOK_SECONDS = 0.02


@dataclass(frozen=True)
class _Visit:
    """One control connection."""

    process: str
    origin: str
    socket: web.WebSocketResponse
    transport: asyncio.Transport


class Fleet:
    def __init__(self, registry: Registry, seeder: FleetSeeder, cluster: Cluster) -> None:
        self.registry, self._seeder, self._cluster = registry, seeder, cluster
        self._overlay = seeder.overlay
        self._visits: dict[str, _Visit] = {}
        self._processes: dict[str, str] = {}  # each node's last process id, to notice restarts
        registry.on_change = seeder.take_roster

    async def run(self) -> None:
        while True:
            await asyncio.sleep(1)
            benched = set(self._overlay.benched)
            self._overlay.tick(time.monotonic(), set(self._links_down()))
            self._seeder.tell()
            for relay in self._overlay.benched.keys() - benched:
                url = self._seeder.presences[relay].relay_url
                text = f"no node can use the relay {relay} at {url}; check its --relay"
                log.warning("%s", text)
                self._cluster.note_error(relay, text)

    async def visit(self, request: web.Request, offer: Introduction) -> web.StreamResponse:
        """Carry a replica's control channel. Raises HttpError before the upgrade."""
        name = self._caller(request)
        await self._refuse_twin(name, offer, request.remote or "")
        await self.registry.change(lambda roster: _with_patterns(roster, name, offer.only))
        options: dict[str, Any] = socket_options() | {"heartbeat": _HEARTBEAT_SECONDS}
        socket = web.WebSocketResponse(**options)
        await socket.prepare(request)
        if not (transport := request.transport):
            return socket
        try:
            if self._caller(request) == name:  # it may have been revoked meanwhile
                visit = _Visit(offer.process, request.remote or "", socket, transport)
                await self._attend(name, visit, _presence(request, offer))
        except HttpError:
            pass  # it hears why when it dials again
        finally:
            transport.abort()
        return socket

    async def revoke(self, name: str) -> None:
        """When this returns, no node that can get a later version will pass it to `name`."""
        if await self.registry.change(lambda roster: roster.revoking(name, time.time())):
            log.info("revoked %s", name)
        self._processes.pop(name, None)
        self._hang_up(name)
        while silent := await self._unconfirmed(self._overlay.graph.tails):
            if silent == {SOURCE}:
                raise HttpError(503, f"{name} is revoked, but the source is slow; revoke it again")
            for node in silent - {SOURCE}:
                self._hang_up(node)
                self._overlay.remove(node)
            self._seeder.tell()

    async def _attend(self, name: str, visit: _Visit, presence: Presence) -> None:
        self._hang_up(name)
        self._visits[name] = visit
        log.info("%s connected from %s", name, visit.origin)
        placing = asyncio.create_task(self._place(name, visit, presence))
        try:
            await self._cluster.attach(name, visit.socket)
        finally:
            placing.cancel()
            if self._visits.get(name) is visit:
                del self._visits[name]
                self._overlay.depart(name, time.monotonic())

    async def _place(self, name: str, visit: _Visit, presence: Presence) -> None:
        graph = self._overlay.graph
        while presence.relay_url and name not in graph and not self._cluster.is_seeded(name):
            await asyncio.sleep(_LOOK_SECONDS)
        if self._visits.get(name) is not visit or name not in self._seeder.members:
            return
        if self._processes.get(name) != visit.process:
            self._overlay.pardon(name)
        self._processes[name], self._seeder.presences[name] = visit.process, presence
        self._overlay.arrive(name, relays=presence.relay_url is not None)
        # Its address or its limit may have changed, and its neighbours are told those.
        self._seeder.tell([name, *graph.tails[name], *graph.heads.get(name, ())])

    def _caller(self, request: web.Request) -> str:
        key = caller_id(request.get_extra_info("peercert"))
        if name := key and self.registry.roster.name_of(key):
            return name
        raise HttpError(UNKNOWN_KEY, "the source does not know this node")

    async def _refuse_twin(self, name: str, offer: Introduction, origin: str) -> None:
        """Refuse a caller whose key is in use by another process that still answers.

        Its data folder was then copied from that node's. If the other is gone, this is a restart.
        """
        while (first := self._visits.get(name)) and first.process != offer.process:
            if await answers(first.socket, _TWIN_SECONDS) and self._visits.get(name) is first:
                text = f"a second node with the key of {name} called from {origin}, and was refused"
                log.warning("%s", text)
                self._cluster.note_error(name, text)
                raise HttpError(
                    TWIN,
                    f"the node {name!r} is already connected from {first.origin} with the same"
                    " key, so this data folder is a copy of that node's; give this one an invite"
                    " and another --name",
                )
            if self._visits.get(name) is first:
                return

    def _hang_up(self, name: str) -> None:
        if visit := self._visits.pop(name, None):
            visit.transport.abort()

    async def _unconfirmed(self, nodes: Iterable[str]) -> set[str]:
        waiting, deadline = set(nodes), time.monotonic() + _CONFIRM_SECONDS
        while waiting := {node for node in waiting if not self._cluster.is_seeded(node)}:
            is_hopeless = not any(map(self._cluster.is_connected, waiting))
            if is_hopeless or time.monotonic() >= deadline:
                break
            await asyncio.sleep(_LOOK_SECONDS)
        return waiting

    def _links_down(self) -> Iterator[Pair]:
        cluster = self._cluster
        for head, tails in self._overlay.graph.tails.items():
            if cluster.is_seeded(head) and (status := cluster.statuses.get(head)):
                up = {link.tail for link in status.links if link.head == head and link.connected}
                yield from ((t, head) for t in tails if t not in up and cluster.is_seeded(t))


def _presence(request: web.Request, offer: Introduction) -> Presence:
    host = offer.relay_host or request.remote or ""
    relay_url = f"https://{host_and_port(host, offer.relay_port)}" if offer.relay_port else None
    return Presence(f"https://{request.host}", relay_url, offer.bwlimit)


def _with_patterns(roster: Roster, name: str, only: tuple[str, ...]) -> Roster:
    """The roster with this `--only`, so that `status` can honour it while the node is off."""
    member = roster.members.get(name)
    if member is None or member.only == only:
        return roster
    return roster.updating(name, member.model_copy(update={"only": only}))
