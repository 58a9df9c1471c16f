"""One websocket to a neighbour, with the link's pace and delay."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from aiohttp import ClientWebSocketResponse, WSCloseCode, WSMsgType, web

from _sketchcast_node.errors import ProtocolError, describe
from _sketchcast_node.protocol.messages import socket_bytes

log = logging.getLogger("sketchcast")

# aiohttp pings after this long without a byte, and gives up after half as long again.
HEARTBEAT_SECONDS = 6.0
# A ping can be stuck behind data on a slow link, so each end also sends pongs unasked.
_PONG_SECONDS = 2.0
_BURST_SECONDS = 0.02  # a paced link may make up for this much lateness of the event loop

Socket = web.WebSocketResponse | ClientWebSocketResponse


@dataclass
class Traffic:
    """The bytes on a link since the daemon started, websocket framing included."""

    sent: int = 0
    received: int = 0


class Link:
    def __init__(
        self, peer: str, socket: Socket, pace: float | None, delay: float, traffic: Traffic
    ) -> None:
        self.peer, self._socket, self._traffic = peer, socket, traffic
        self._pace, self._delay = pace, delay
        self._upstream = isinstance(socket, ClientWebSocketResponse)
        self._loop = asyncio.get_running_loop()
        self._queue: deque[tuple[float, bytes, Callable[[], None] | None]] = deque()
        self._wake = asyncio.Event()
        self._free_at = 0.0
        self._task: asyncio.Task[None] | None = None

    def send(self, data: bytes, left: Callable[[], None] | None = None, *, shaped: bool) -> None:
        """Queue a message. `left` is called when the link has room for the next one."""
        due = 0.0
        if shaped and (self._pace or self._delay):
            now = self._loop.time()
            seconds = len(data) / self._pace if self._pace else 0
            self._free_at = max(self._free_at, now - _BURST_SECONDS * bool(self._pace)) + seconds
            due = self._free_at + self._delay
            if left and self._delay:  # what is in flight does not occupy the link
                self._loop.call_at(self._free_at, left)
                left = None
        self._queue.append((due, data, left))
        self._wake.set()

    async def run(self, receive: Callable[[bytes], None]) -> None:
        """Carry messages until the connection ends, or `close` is called."""
        self._task = asyncio.create_task(self._read(receive))
        writer = asyncio.create_task(self._write())
        try:
            await asyncio.wait([self._task, writer], return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._task.cancel()
            writer.cancel()

    def close(self) -> None:
        if self._task:
            self._task.cancel()

    async def _read(self, receive: Callable[[bytes], None]) -> None:
        try:
            while (message := await self._socket.receive()).type == WSMsgType.BINARY:
                self._traffic.received += socket_bytes(
                    len(message.data), upstream=not self._upstream
                )
                receive(message.data)
            if message.type == WSMsgType.TEXT:
                raise ProtocolError("messages must be binary")
            if reason := message.data if message.type == WSMsgType.ERROR else message.extra:
                log.warning("link with %s broke: %s", self.peer, reason)
        except Exception as error:  # whatever a message does, it ends only its own link
            log.warning("closing the link with %s: %s", self.peer, describe(error))
            reason = describe(error).encode("ascii", "replace")[:120]
            with suppress(OSError):
                async with asyncio.timeout(1):
                    await self._socket.close(code=WSCloseCode.PROTOCOL_ERROR, message=reason)

    async def _write(self) -> None:
        with suppress(ConnectionError):
            pong_at = self._loop.time() + _PONG_SECONDS
            while True:
                now = self._loop.time()
                if self._queue and self._queue[0][0] <= now:
                    _, data, left = self._queue.popleft()
                    await self._socket.send_bytes(data)
                    self._traffic.sent += socket_bytes(len(data), upstream=self._upstream)
                    pong_at = now + _PONG_SECONDS
                    if left:
                        left()
                elif now >= pong_at:
                    await self._socket.pong()
                    pong_at = now + _PONG_SECONDS
                else:
                    wake_at = min(pong_at, self._queue[0][0]) if self._queue else pong_at
                    timer = self._loop.call_at(wake_at, self._wake.set)
                    self._wake.clear()
                    await self._wake.wait()
                    timer.cancel()
