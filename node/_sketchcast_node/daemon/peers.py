"""Keeping one connection to each configured neighbour. The head of a link dials its tail."""

import asyncio
import logging
from collections import defaultdict
from contextlib import suppress
from typing import Any, Protocol

import aiohttp
from aiohttp import web

from _sketchcast_node.config import NodeConfig
from _sketchcast_node.daemon.handshake import (
    PEER_PATH,
    cause_of,
    check_request,
    refusal,
    request_options,
    subprotocol,
)
from _sketchcast_node.daemon.link import Link, Traffic
from _sketchcast_node.daemon.pacing import Bucket
from _sketchcast_node.daemon.pulse import Socket
from _sketchcast_node.limits import MAX_MESSAGE_BYTES
from _sketchcast_node.protocol.messages import MAX_PACKET_BYTES
from _sketchcast_node.web.api import HttpError

__all__ = ["PEER_PATH", "Listener", "Peers", "refusal"]

log = logging.getLogger("sketchcast")

_SOCKET: dict[str, Any] = {"autoping": False, "max_msg_size": MAX_MESSAGE_BYTES + 1}
_DIALLED: dict[str, Any] = _SOCKET | {"max_msg_size": MAX_PACKET_BYTES + 1}  # packets flow down


class Listener(Protocol):
    def opened(self, peer: str) -> None: ...
    def closed(self, peer: str) -> None: ...
    def received(self, peer: str, data: bytes) -> None: ...


class Peers:
    def __init__(
        self,
        config: NodeConfig | None,
        client: aiohttp.ClientSession,
        listener: Listener,
        *,
        bwlimit: int | None = None,
    ) -> None:
        self._client, self._listener = client, listener
        self.config: NodeConfig | None = None
        self.links: dict[str, Link] = {}
        self.traffic: defaultdict[str, Traffic] = defaultdict(Traffic)
        self.complaints: dict[str, str] = {}  # why each in-neighbour cannot be reached
        self.inward = Bucket(bwlimit) if bwlimit else None
        self.outward = Bucket(bwlimit) if bwlimit else None
        self._dialers: dict[str, asyncio.Task[None]] = {}
        self._outdated: set[str] = set()  # the heads that were told to upgrade, to log it once
        if config:
            self.configure(config)

    def configure(self, config: NodeConfig) -> None:
        """Take other neighbours. Links that the new configuration has too are not disturbed."""
        old, self.config = self.config, config
        before, after = _neighbours(old), _neighbours(config)
        for peer, terms in before.items():
            has_moved = old and old.addresses.get(peer) != config.addresses.get(peer)
            if after.get(peer) != terms or (has_moved and peer not in self.links):
                self._forget(peer)
        for link in self.links.values():
            self._shape(link, config)
        for tail in config.tails:
            if tail not in self._dialers:
                self._dialers[tail] = asyncio.create_task(self._keep_dialling(tail))

    def drop_all(self) -> None:
        """Close every link. They are dialled again."""
        for link in list(self.links.values()):
            self._drop(link)

    async def accept(self, request: web.Request) -> web.StreamResponse:
        try:
            head, version = check_request(self.config, request)
        except HttpError as error:
            if error.status == 426 and len(self._outdated) < 100:
                if str(error) not in self._outdated:
                    log.warning("refusing a link: %s", error)
                self._outdated.add(str(error))
            return refusal(error.status, str(error))
        config = self.config
        socket = web.WebSocketResponse(compress=False, protocols=[subprotocol(version)], **_SOCKET)
        await socket.prepare(request)
        try:
            if config is self.config:  # or else the head may have been removed just now
                await self._carry(head, socket)
        finally:
            if request.transport:  # a frozen neighbour would never finish a closing handshake
                request.transport.abort()
        return socket

    async def _keep_dialling(self, tail: str) -> None:
        pause, loop = 0.05, asyncio.get_running_loop()
        while config := self.config:
            began = loop.time()
            try:
                await self._dial(config, tail)
            except (aiohttp.ClientError, OSError, ValueError) as error:
                address = config.addresses[tail]
                complaint = f"cannot reach {tail} at {address}: {cause_of(error, tail)}"
                # Say it once, and not during a start-up.
                is_settled = pause >= 1 or loop.time() - began > 1
                if is_settled and complaint != self.complaints.get(tail):
                    self.complaints[tail] = complaint
                    log.warning("%s", complaint)
            pause = 0.05 if loop.time() - began > 10 else min(pause * 1.3, 1)
            await asyncio.sleep(pause)

    async def _dial(self, config: NodeConfig, tail: str) -> None:
        async with asyncio.timeout(5):
            socket = await self._client.ws_connect(**request_options(config, tail), **_DIALLED)
        self.complaints.pop(tail, None)
        try:
            await self._carry(tail, socket)
        finally:
            with suppress(TimeoutError):
                async with asyncio.timeout(0.2):
                    await socket.close()

    async def _carry(self, peer: str, socket: Socket) -> None:
        if self.config is None:
            return
        if old := self.links.get(peer):
            self._drop(old)
        link = self.links[peer] = Link(peer, socket, self.traffic[peer], self.inward, self.outward)
        self._shape(link, self.config)

        def receive(data: bytes) -> None:
            if self.links.get(peer) is link:
                self._listener.received(peer, data)

        log.info("linked with %s", peer)
        try:
            self._listener.opened(peer)
            await link.run(receive)
        finally:
            self._drop(link)

    def _shape(self, link: Link, config: NodeConfig) -> None:
        link.pace, link.delay = config.pace(link.peer), config.delays.get(link.peer, 0)

    def _forget(self, peer: str) -> None:
        self.complaints.pop(peer, None)
        if dialer := self._dialers.pop(peer, None):
            dialer.cancel()
        if link := self.links.get(peer):
            self._drop(link)

    def _drop(self, link: Link) -> None:
        link.close()
        if self.links.get(link.peer) is link:
            del self.links[link.peer]
            log.info("lost the link with %s", link.peer)
            self._listener.closed(link.peer)


def _neighbours(config: NodeConfig | None) -> dict[str, tuple[str, bool, str | None]]:
    """For each neighbour, what a link to it cannot outlive: the cluster, its direction, its key."""
    if config is None:
        return {}
    return {
        peer: (config.network, peer in config.addresses, config.keys.get(peer))
        for peer in (*config.tails, *config.heads)
    }
