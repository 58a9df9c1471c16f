"""One websocket to a neighbour, with the link's pace and delay."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from aiohttp import ClientWebSocketResponse, WSCloseCode, WSMsgType

from _sketchcast_node.daemon.pacing import Bucket
from _sketchcast_node.daemon.pulse import PATIENCE_SECONDS, Pulse, Socket
from _sketchcast_node.errors import ProtocolError, describe
from _sketchcast_node.protocol.messages import socket_bytes

log = logging.getLogger("sketchcast")

_BURST_SECONDS = 0.02  # a paced link may make up for this much lateness of the event loop
# Four times the largest burst that is in order: all of a version's open queries at their longest.
MAX_QUEUED_BYTES = 256 << 20
_READ_BYTES = 4 << 20
_ENTRY_BYTES = 128  # what a message takes in the queue beside its own bytes


@dataclass
class Traffic:
    """The bytes on a link since the daemon started, websocket framing included."""

    sent: int = 0
    received: int = 0


class Link:
    """The socket must have been opened with `autoping=False` and no heartbeat."""

    def __init__(
        self,
        peer: str,
        socket: Socket,
        traffic: Traffic,
        inward: Bucket | None = None,
        outward: Bucket | None = None,
    ) -> None:
        self.peer, self._socket, self._traffic = peer, socket, traffic
        self.pace: float | None = None  # bytes per second
        self.delay = 0.0
        self._inward, self._outward = inward, outward
        self._upstream = isinstance(socket, ClientWebSocketResponse)
        if self._upstream and not inward:
            with suppress(AttributeError):  # asyncio's own reads of 256 KiB cost more per byte
                socket._conn.transport.max_size = _READ_BYTES  # type: ignore[union-attr]
        self._pulse = Pulse(socket)
        self._loop = asyncio.get_running_loop()
        self._queue: deque[tuple[float, bytes, Callable[[], None] | None]] = deque()
        self._queued = 0  # bytes; once it is past the limit, it stays there
        self._wake = asyncio.Event()
        self._free_at = 0.0
        self._task: asyncio.Task[None] | None = None

    def send(self, data: bytes, left: Callable[[], None] | None = None, *, shaped: bool) -> None:
        """Queue a message. `left` is called when the link has room for the next one.

        The link ends if the neighbour has left too much unread.
        """
        if self._is_overrun:
            return
        self._queued += len(data) + _ENTRY_BYTES
        if self._queued > MAX_QUEUED_BYTES:
            log.warning("closing the link with %s: it does not read what it is sent", self.peer)
            self._queue.clear()
            self.close()
            return
        due = 0.0
        if shaped and (self.pace or self.delay):
            now = self._loop.time()
            seconds = len(data) / self.pace if self.pace else 0
            self._free_at = max(self._free_at, now - _BURST_SECONDS * bool(self.pace)) + seconds
            due = self._free_at + self.delay
            # What is in flight does not occupy the link, unless the neighbour falls behind.
            if left and self.delay and self._queued < MAX_QUEUED_BYTES // 4:
                self._loop.call_at(self._free_at, left)
                left = None
        self._queue.append((due, data, left))
        self._wake.set()

    async def run(self, receive: Callable[[bytes], None]) -> None:
        """Carry messages until the connection ends, or `close` is called."""
        if self._is_overrun:
            return
        self._task = asyncio.create_task(self._read(receive))
        pulse = asyncio.create_task(self._pulse.run())
        tasks = [self._task, asyncio.create_task(self._write()), pulse]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            if pulse.done():
                log.warning("link with %s broke: no answer for %d s", self.peer, PATIENCE_SECONDS)
        finally:
            for task in tasks:
                task.cancel()

    def is_trickling(self) -> bool:
        return self._pulse.is_trickling()

    def close(self) -> None:
        if self._task:
            self._task.cancel()

    @property
    def _is_overrun(self) -> bool:
        return self._queued > MAX_QUEUED_BYTES

    async def _read(self, receive: Callable[[bytes], None]) -> None:
        try:
            while (data := await self._next_message()) is not None:
                self._pulse.received()
                self._traffic.received += socket_bytes(len(data), upstream=not self._upstream)
                if self._inward:
                    await self._hold_back(self._inward, len(data))
                receive(data)
        except ConnectionError:
            pass
        except Exception as error:  # whatever a message does, it ends only its own link
            log.warning("closing the link with %s: %s", self.peer, describe(error))
            reason = describe(error).encode("ascii", "replace")[:120]
            with suppress(OSError):
                async with asyncio.timeout(1):
                    await self._socket.close(code=WSCloseCode.PROTOCOL_ERROR, message=reason)

    async def _next_message(self) -> bytes | None:
        while True:
            message = await self._socket.receive()
            if message.type == WSMsgType.BINARY:
                data: bytes = message.data
                return data
            if message.type == WSMsgType.TEXT:
                raise ProtocolError("messages must be binary")
            if message.type not in (WSMsgType.PING, WSMsgType.PONG):
                if reason := message.data if message.type == WSMsgType.ERROR else message.extra:
                    log.warning("link with %s broke: %s", self.peer, reason)
                return None
            self._pulse.beat()
            if message.type == WSMsgType.PING:
                await self._socket.pong(message.data)

    async def _hold_back(self, bucket: Bucket, count: int) -> None:
        """Reading slowly slows the sender down. Meanwhile it must keep hearing from us."""
        step = max(1, int(bucket.rate / 4))
        for start in range(0, count, step):
            await bucket.take(min(step, count - start))
            self._pulse.received()

    async def _write(self) -> None:
        with suppress(ConnectionError):
            while True:
                if self._queue and self._queue[0][0] <= self._loop.time():
                    _, data, left = self._queue.popleft()
                    self._queued -= len(data) + _ENTRY_BYTES
                    if self._outward:
                        await self._outward.take(len(data))
                    self._pulse.sent()
                    await self._socket.send_bytes(data)
                    self._traffic.sent += socket_bytes(len(data), upstream=self._upstream)
                    if left:
                        left()
                else:
                    due = self._queue[0][0] if self._queue else None
                    self._wake.clear()
                    with suppress(TimeoutError):
                        async with asyncio.timeout_at(due):
                            await self._wake.wait()
