"""Noticing that the other end of a websocket is gone, at next to no cost while it is idle.

Three rules, applied once a second:

- Whatever we send, a message or a ping, must be followed by some byte from the other end.
- While data comes in we send pongs. On a slow link the other end's ping is stuck behind its own
  data, and these tell it that the data arrives.
- We ping after a silence: soon after the last message, and then ever more rarely.

Seconds are counted as turns of the loop, so a node that was itself stalled blames nobody.
"""

import asyncio
import socket as sockets
import struct
from contextlib import suppress
from typing import Any

from aiohttp import ClientWebSocketResponse, web

Socket = web.WebSocketResponse | ClientWebSocketResponse

PATIENCE_SECONDS = 7
_FIRST_PING_SECONDS = 2
_IDLE_PING_SECONDS = 20  # also keeps the connection's entry in a NAT alive
_BEAT_BYTES = 64  # a ping and a pong, with their TLS records, take no more than this
_TRICKLE_BYTES = 512
_BYTES_RECEIVED = struct.Struct("=128xQ")  # tcpi_bytes_received in Linux's struct tcp_info


class Pulse:
    """The owner of the socket calls `sent` and `received` for each message."""

    def __init__(self, socket: Socket) -> None:
        self._socket = socket
        self._tcp = socket.get_extra_info("socket")
        self._has_sent = self._has_received = False
        self._beats = self._looked_at = 0
        self._had_message = False
        # The listening end waits a little longer, so an idle link carries one ping and not two.
        self._lag = 2 if isinstance(socket, web.WebSocketResponse) else 0

    def sent(self) -> None:
        self._has_sent = True

    def received(self) -> None:
        self._has_received = self._had_message = True

    def beat(self) -> None:
        """A ping or a pong came. Needed only where the kernel does not count bytes."""
        self._beats += 1

    def is_trickling(self) -> bool:
        """Whether bytes of a long message have come since the last call, but no whole one."""
        before, self._looked_at = self._looked_at, self._total()
        had_message, self._had_message = self._had_message, False
        return not had_message and self._looked_at - before > _TRICKLE_BYTES

    async def run(self) -> None:
        """Returns when the other end has stopped answering."""
        total, silent, owed, gap = self._total(), 0, 0, _FIRST_PING_SECONDS
        beat: asyncio.Task[None] | None = None
        try:
            while owed <= PATIENCE_SECONDS:
                await asyncio.sleep(1)
                before, total = total, self._total()
                has_sent, has_data = self._has_sent, self._has_received
                has_data |= total - before > _BEAT_BYTES
                self._has_sent = self._has_received = False
                if has_sent or has_data:
                    gap = _FIRST_PING_SECONDS
                if has_data or total != before:
                    silent = owed = 0
                else:
                    silent += 1
                    owed += bool(owed or has_sent)
                is_ping = silent >= gap + self._lag and owed <= _FIRST_PING_SECONDS
                if is_ping:
                    silent, owed, gap = 0, max(owed, 1), min(4 * gap, _IDLE_PING_SECONDS)
                # In a task, because writing blocks while the other end reads nothing.
                if (is_ping or (has_data and not has_sent)) and (beat is None or beat.done()):
                    beat = asyncio.create_task(self._send_beat(is_ping=is_ping))
        finally:
            if beat:
                beat.cancel()

    async def _send_beat(self, *, is_ping: bool) -> None:
        with suppress(ConnectionError):  # the reader of the socket finds that too
            await (self._socket.ping() if is_ping else self._socket.pong())

    def _total(self) -> int:
        return _bytes_received(self._tcp) or self._beats


def watch_the_network(socket: Socket) -> None:
    """Have the kernel end the connection about 20 s after the other machine has gone silent.

    That machine's kernel answers for it, so a process that is merely busy is not given up.
    """
    tcp = socket.get_extra_info("socket")
    with suppress(OSError, AttributeError):
        tcp.setsockopt(sockets.SOL_SOCKET, sockets.SO_KEEPALIVE, True)
        tcp.setsockopt(sockets.IPPROTO_TCP, sockets.TCP_KEEPIDLE, 17)
        tcp.setsockopt(sockets.IPPROTO_TCP, sockets.TCP_KEEPINTVL, 1)
        tcp.setsockopt(sockets.IPPROTO_TCP, sockets.TCP_USER_TIMEOUT, 20_000)


async def answers(socket: Socket, seconds: float) -> bool:
    """Whether the other end answers a ping. Someone else is reading the socket."""
    tcp = socket.get_extra_info("socket")
    before = _bytes_received(tcp)
    with suppress(ConnectionError, TimeoutError):
        async with asyncio.timeout(seconds):
            await socket.ping()
            while not socket.closed:
                await asyncio.sleep(0.05)
                if _bytes_received(tcp) > before + 1:  # the end of a connection counts as a byte
                    return not socket.closed
    return False


def _bytes_received(tcp: Any) -> int:
    """Rises with every byte that arrives, also in the middle of a long message. 0 if unknown."""
    with suppress(OSError, AttributeError, struct.error):
        info = tcp.getsockopt(sockets.IPPROTO_TCP, sockets.TCP_INFO, _BYTES_RECEIVED.size)
        return int(_BYTES_RECEIVED.unpack(info)[0])
    return 0
