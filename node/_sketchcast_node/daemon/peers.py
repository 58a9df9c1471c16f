"""Keeping one connection to each configured neighbour. The head of a link dials its tail."""

import asyncio
import logging
from collections import defaultdict
from contextlib import suppress
from typing import Protocol
from urllib.parse import quote, unquote

import aiohttp
from aiohttp import web

from _sketchcast_node.config import NodeConfig
from _sketchcast_node.daemon.link import HEARTBEAT_SECONDS, Link, Socket, Traffic
from _sketchcast_node.errors import describe
from _sketchcast_node.limits import MAX_MESSAGE_BYTES
from _sketchcast_node.protocol.messages import PROTOCOL_VERSION

log = logging.getLogger("sketchcast")

PEER_PATH = "/peer"
_REFUSAL = "Sketchcast-Refusal"  # a client sees only the headers of a refused upgrade


class Listener(Protocol):
    def opened(self, peer: str) -> None: ...
    def closed(self, peer: str) -> None: ...
    def received(self, peer: str, data: bytes) -> None: ...


def refusal(status: int, reason: str) -> web.Response:
    return web.json_response({"error": reason}, status=status, headers={_REFUSAL: quote(reason)})


class Peers:
    def __init__(
        self, config: NodeConfig, client: aiohttp.ClientSession, listener: Listener
    ) -> None:
        self.config, self._client, self._listener = config, client, listener
        self.links: dict[str, Link] = {}
        self.traffic: defaultdict[str, Traffic] = defaultdict(Traffic)
        self._stopped = False
        self._dialers = [asyncio.create_task(self._keep_dialling(tail)) for tail in config.tails]

    def stop(self) -> None:
        self._stopped = True
        for dialer in self._dialers:
            dialer.cancel()
        for link in self.links.values():
            link.close()
        self.links = {}

    async def accept(self, request: web.Request) -> web.StreamResponse:
        query, name = request.query, self.config.view.name
        head = query.get("head", "")
        if query.get("protocol") != str(PROTOCOL_VERSION):
            theirs = query.get("protocol", "none")[:20]
            return refusal(
                426,
                f"{name} speaks protocol version {PROTOCOL_VERSION}, not {theirs};"
                " run the same release on both nodes",
            )
        if query.get("network") != self.config.network:
            return refusal(409, f"{name} has been seeded with another topology")
        if head not in self.config.heads or query.get("tail") != name:
            return refusal(403, f"this is {name}, which has no such link to {head[:200]!r}")
        socket = web.WebSocketResponse(
            compress=False, heartbeat=HEARTBEAT_SECONDS, max_msg_size=MAX_MESSAGE_BYTES + 1
        )
        await socket.prepare(request)
        try:
            await self._carry(head, socket)
        finally:
            if request.transport:  # a frozen neighbour would never finish a closing handshake
                request.transport.abort()
        return socket

    async def _keep_dialling(self, tail: str) -> None:
        pause, complaint = 0.05, ""
        while True:
            began = asyncio.get_running_loop().time()
            try:
                await self._dial(tail)
                complaint = ""
            except (aiohttp.ClientError, OSError, ValueError) as error:
                cause = _cause(error)
                if cause != complaint and pause >= 1:  # say it once, and not during a start-up
                    complaint = cause
                    log.warning(
                        "cannot reach %s at %s: %s", tail, self.config.addresses[tail], cause
                    )
            lasted = asyncio.get_running_loop().time() - began
            pause = 0.05 if lasted > 10 else min(pause * 1.3, 1)
            await asyncio.sleep(pause)

    async def _dial(self, tail: str) -> None:
        config = self.config
        async with asyncio.timeout(5):
            socket = await self._client.ws_connect(
                config.addresses[tail].rstrip("/") + PEER_PATH,
                params={
                    "protocol": PROTOCOL_VERSION,
                    "network": config.network,
                    "tail": tail,
                    "head": config.view.name,
                },
                heartbeat=HEARTBEAT_SECONDS,
                max_msg_size=MAX_MESSAGE_BYTES + 1,
            )
        try:
            await self._carry(tail, socket)
        finally:
            with suppress(TimeoutError):
                async with asyncio.timeout(0.2):
                    await socket.close()

    async def _carry(self, peer: str, socket: Socket) -> None:
        if self._stopped:
            return
        if old := self.links.get(peer):
            self._drop(old)
        delay = self.config.delays.get(peer, 0)
        link = self.links[peer] = Link(
            peer, socket, self.config.pace(peer), delay, self.traffic[peer]
        )

        def receive(data: bytes) -> None:
            if self.links.get(peer) is link:
                self._listener.received(peer, data)

        log.info("linked with %s", peer)
        try:
            self._listener.opened(peer)
            await link.run(receive)
        finally:
            self._drop(link)

    def _drop(self, link: Link) -> None:
        link.close()
        if self.links.get(link.peer) is link:
            del self.links[link.peer]
            log.info("lost the link with %s", link.peer)
            self._listener.closed(link.peer)


def _cause(error: Exception) -> str:
    if isinstance(error, aiohttp.WSServerHandshakeError):
        if error.status == 401:
            return "it has another token"
        reason = error.headers.get(_REFUSAL) if error.headers else None
        return unquote(reason or f"HTTP status {error.status}")
    return describe(error)
