"""Accepting connections, so that callers without a credential cannot use a daemon up.

A connection is a *stranger* until a request on it has shown a credential. Of a stranger, only the
head of one request is parsed. It lasts a few seconds at most, and makes room when there are too
many. Once it is admitted, the connection belongs to aiohttp alone.
"""

import asyncio
import logging
import resource
import socket
import ssl
from collections.abc import Callable, Coroutine
from contextlib import suppress
from itertools import count
from typing import NoReturn, cast

from aiohttp import web

from _sketchcast_node.errors import describe

log = logging.getLogger("sketchcast")

_STRANGER_SECONDS = 10.0
_MOST_STRANGERS = 1024  # or a quarter of the descriptors, if that is fewer
_GRACE_SECONDS = 0.02  # even in a flood, each stranger has this long to show a credential
_DISCARD_SECONDS = 0.002  # between two reads of refused bodies, over all connections
_END_OF_HEAD = b"\r\n\r\n"
_TLS_HANDSHAKE = b"\x16"
_USE_TLS = (
    b"HTTP/1.1 400 Bad Request\r\nContent-Type: application/json\r\nConnection: close\r\n\r\n"
    b'{"error": "this port speaks TLS; begin the URL with https://"}\n'
)


class Gate:
    """With `also_plain`, a port that has TLS serves plain HTTP too."""

    def __init__(
        self,
        serve: Callable[[], asyncio.Protocol],
        tls: Callable[[], ssl.SSLContext | None],
        *,
        also_plain: bool,
    ) -> None:
        self._serve, self._tls, self._also_plain = serve, tls, also_plain
        self._loop = asyncio.get_running_loop()
        self._strangers: dict[str, dict[_Stranger, None]] = {}  # by address, the oldest first
        self._count = 0
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._most = min(descriptors // 4, _MOST_STRANGERS) if descriptors > 0 else _MOST_STRANGERS
        self._discard_at = self._warn_at = 0.0

    async def accept(self, listener: socket.socket) -> NoReturn:
        for turn in count():
            if turn % 4 == 0:  # accepting does not yield while connections are queued
                await asyncio.sleep(0)
            try:
                connection, address = await self._loop.sock_accept(listener)
            except OSError as error:
                if self._loop.time() >= self._warn_at:
                    self._warn_at = self._loop.time() + 60
                    log.warning("cannot accept a connection: %s", describe(error))
                await asyncio.sleep(0.1)
                continue
            while self._count >= self._most:
                await self._make_room()
            stranger = _Stranger(self, address[0], self._serve())
            self._strangers.setdefault(stranger.address, {})[stranger] = None
            self._count += 1
            stranger.start(connection, self._open(connection, stranger))
        raise AssertionError

    async def _open(self, connection: socket.socket, stranger: "_Stranger") -> None:
        tls = self._tls()
        if tls and await _first_byte(connection) != _TLS_HANDSHAKE:
            if not self._also_plain:
                connection.recv(1 << 16)
                connection.send(_USE_TLS)
                raise ConnectionRefusedError
            tls = None
        await self._loop.connect_accepted_socket(lambda: stranger, connection, ssl=tls)

    def forget(self, stranger: "_Stranger") -> None:
        if stranger in (others := self._strangers.get(stranger.address, {})):
            del others[stranger]
            self._count -= 1
            if not others:
                del self._strangers[stranger.address]

    def next_discard(self) -> float:
        """When the next read of a refused body is due."""
        self._discard_at = max(self._discard_at, self._loop.time()) + _DISCARD_SECONDS
        return self._discard_at

    async def _make_room(self) -> None:
        """Put out the oldest stranger of the address that has the most."""
        crowd = max(self._strangers.values(), key=len)
        oldest = next(iter(crowd))
        wait = oldest.came_at + _GRACE_SECONDS - self._loop.time()
        if wait <= 0:
            oldest.put_out()
        await asyncio.sleep(max(wait, 0))


class _Stranger(asyncio.Protocol):
    """Stands between a connection and aiohttp's protocol, and holds back all after the head."""

    def __init__(self, gate: Gate, address: str, inner: asyncio.Protocol) -> None:
        self._gate, self.address, self._inner = gate, address, inner
        self._loop = asyncio.get_running_loop()
        self.came_at = self._loop.time()
        self._deadline = self._loop.call_later(_STRANGER_SECONDS, self.put_out)
        self._transport: asyncio.Transport | None = None
        self._tail = b""  # of the head so far, since its end may span two reads
        self._allowance: int | None = None  # bytes to pass on after the head; None within it
        self._held = b""
        self._is_refused = False

    def start(self, connection: socket.socket, opening: Coroutine[None, None, None]) -> None:
        def ended(task: asyncio.Task[None]) -> None:
            if task.cancelled() or task.exception():  # the handshake failed, or took too long
                self._leave()
                if not self._transport:
                    self._loop.call_soon(connection.close)

        self._opening = asyncio.create_task(opening)
        self._opening.add_done_callback(ended)

    def admit(self) -> None:
        assert self._transport
        self._leave()
        self._transport.set_protocol(self._inner)
        self._transport.resume_reading()
        if self._held:
            self._inner.data_received(self._held)

    def allow(self, size: int) -> None:
        assert self._transport
        held, self._held, self._allowance = self._held, b"", size
        self._transport.resume_reading()
        self.data_received(held)

    def refuse(self) -> None:
        """Go on reading, slowly: closing on unread bytes could destroy the answer on its way."""
        assert self._transport
        self._is_refused, self._held = True, b""
        self._transport.resume_reading()

    def put_out(self) -> None:
        self._leave()
        if self._transport:
            self._transport.abort()
        else:
            self._opening.cancel()

    def _leave(self) -> None:
        self._deadline.cancel()
        self._gate.forget(self)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._inner.connection_made(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._leave()
        self._inner.connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        assert self._transport
        if self._is_refused:
            self._transport.pause_reading()
            self._loop.call_at(self._gate.next_discard(), self._resume)
            return
        if self._allowance is not None:
            cut = min(len(data), self._allowance)
            self._allowance -= cut
        elif (end := (self._tail + data).find(_END_OF_HEAD)) >= 0:
            cut, self._allowance = end + len(_END_OF_HEAD) - len(self._tail), 0
        else:
            cut, self._tail = len(data), (self._tail + data[-3:])[-3:]
        if cut:
            self._inner.data_received(data[:cut])
        if cut < len(data):
            self._held += data[cut:]
            self._transport.pause_reading()

    def _resume(self) -> None:
        if self._transport and not self._transport.is_closing():
            self._transport.resume_reading()

    def pause_writing(self) -> None:
        self._inner.pause_writing()

    def resume_writing(self) -> None:
        self._inner.resume_writing()


async def _first_byte(connection: socket.socket) -> bytes:
    """It is left to be read again."""
    loop, readable = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(connection, readable.set)
    try:
        await readable.wait()
    finally:
        loop.remove_reader(connection)
    return connection.recv(1, socket.MSG_PEEK)


def admit(request: web.BaseRequest) -> None:
    """The request has shown a credential, so lift the limits on its connection."""
    if stranger := _stranger(request):
        stranger.admit()


def allow_body(request: web.BaseRequest, size: int) -> None:
    if stranger := _stranger(request):
        stranger.allow(size)


async def turn_away(request: web.BaseRequest, response: web.StreamResponse) -> None:
    """If the caller is still a stranger, send this answer as the connection's last."""
    if stranger := _stranger(request):
        stranger.refuse()
        response.force_close()
        with suppress(OSError):
            await response.prepare(request)
            await response.write_eof()
            if request.transport and request.transport.can_write_eof():
                request.transport.write_eof()


def _stranger(request: web.BaseRequest) -> _Stranger | None:
    transport = request.transport
    protocol = transport.get_protocol() if transport and not transport.is_closing() else None
    return protocol if isinstance(protocol, _Stranger) else None
