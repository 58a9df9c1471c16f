"""Running an application as a daemon: listening, logging, and stopping on a signal."""

import asyncio
import errno
import gc
import ipaddress
import logging
import os
import signal
import socket
import ssl
import sys
import traceback
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import aiohttp
from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError

from _sketchcast_node.disk.reading import Imprint, imprint
from _sketchcast_node.errors import SketchcastError, describe
from _sketchcast_node.web.gate import Gate
from _sketchcast_node.web.keepalive import keep_alive
from _sketchcast_node.web.tls import client_context, server_context

log = logging.getLogger("sketchcast")

_CONNECT_SECONDS = 20  # TCP and TLS take several round trips, and a satellite's take seconds
_BACKLOG = 4096  # a caller whose SYN is dropped from a full queue loses a second


@dataclass(frozen=True)
class Endpoint:
    """How a daemon listens, and how it reaches others."""

    host: str
    port: int
    token: str
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_ca: Path | None = None
    # In place of those files. The first is called for every connection that is accepted.
    listening_tls: Callable[[], ssl.SSLContext | None] | None = None
    dialling_tls: ssl.SSLContext | None = None
    also_plain: bool = False  # serve plain HTTP beside TLS, on the same port

    def client(self) -> aiohttp.ClientSession:
        trust = self.dialling_tls or (client_context(self.tls_ca) if self.tls_ca else True)
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(
                limit=0,
                ssl=trust,
                use_dns_cache=False,
                socket_factory=lambda address: keep_alive(socket.socket(*address[:3])),
            ),
            timeout=aiohttp.ClientTimeout(total=None, connect=_CONNECT_SECONDS),
            headers={"Authorization": f"Bearer {self.token}"} if self.token else None,
        )


class _RenewedCertificate:
    """The TLS context of a certificate and its key, read again whenever either file changes."""

    def __init__(self, cert: Path | None, key: Path | None) -> None:
        self._files = cert, key
        self._seen = self._look()
        self._context = server_context(cert, key)

    def __call__(self) -> ssl.SSLContext | None:
        if (seen := self._look()) != self._seen:
            self._seen = seen
            try:
                self._context = server_context(*self._files)
                log.info("took up the renewed TLS certificate %s", self._files[0])
            except SketchcastError as error:  # only one of the two may have been replaced yet
                log.warning("%s; keeping the one before", error)
        return self._context

    def _look(self) -> list[Imprint] | None:
        try:
            return [imprint(path.stat()) for path in self._files if path]
        except OSError:
            return None


class _Sparingly(logging.Filter):
    """Anyone can make aiohttp log a malformed request, so it gets a few lines a minute."""

    def __init__(self) -> None:
        super().__init__()
        self._times: deque[float] = deque(maxlen=10)

    def filter(self, record: logging.LogRecord) -> bool:
        if not isinstance(record.exc_info and record.exc_info[1], HttpProcessingError):
            return True
        if len(self._times) == self._times.maxlen and record.created < self._times[0] + 60:
            return False
        self._times.append(record.created)
        return True


class _OneLine(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = "" if record.levelno < logging.WARNING else f"{record.levelname.lower()}: "
        detail = ""
        if cause := record.exc_info and record.exc_info[1]:
            # A library's error may quote a request, and so the token: give its type and place.
            frames = traceback.extract_tb(cause.__traceback__)[-1:]
            places = "".join(f" at {Path(f.filename).name}:{f.lineno}" for f in frames)
            detail = f" ({type(cause).__name__}{places})"
        text = f"{level}{record.getMessage()}{detail}"
        text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
        return f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} {text}"


def start_logging() -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_OneLine())
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    log.setLevel(logging.INFO)
    logging.getLogger("aiohttp.server").addFilter(_Sparingly())


async def serve(
    app: web.Application,
    endpoint: Endpoint,
    work: Callable[[], Awaitable[None]],
    listening: Callable[[int], None] = lambda port: None,
) -> NoReturn:
    """Serve `app` beside `work` until a signal comes, then end the process.

    `listening` is told the port before `work` starts.
    """
    gc.set_threshold(700)  # the default again, now that the imports are done
    tls = endpoint.listening_tls or _RenewedCertificate(endpoint.tls_cert, endpoint.tls_key)
    runner = web.AppRunner(
        app, access_log=None, handler_cancellation=True, read_bufsize=1 << 20, auto_decompress=False
    )
    await runner.setup()
    assert runner.server
    listeners = _listen(endpoint.host, endpoint.port)
    addresses = [listener.getsockname() for listener in listeners]
    scheme = "https" if tls() and not endpoint.also_plain else "http"
    log.info("listening on %s://%s", scheme, host_and_port(endpoint.host, addresses[0][1]))
    if scheme == "http" and not all(ipaddress.ip_address(a[0]).is_loopback for a in addresses):
        log.warning(
            "listening beyond loopback without TLS: the token and the files travel in the clear;"
            " use --tls-cert, or a network that you trust"
        )
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, _stop)
    gate = Gate(runner.server, tls, also_plain=endpoint.also_plain)
    listening(addresses[0][1])
    await asyncio.gather(work(), *map(gate.accept, listeners))
    raise AssertionError("a daemon's work never ends")


def host_and_port(host: str, port: int) -> str:
    """As in a URL, where an IPv6 address stands in brackets."""
    return f"[{host.strip('[]')}]:{port}" if ":" in host else f"{host}:{port}"


def _listen(host: str, port: int) -> list[socket.socket]:
    """A socket for each address of `host`."""
    listeners: list[socket.socket] = []
    try:
        found = socket.getaddrinfo(
            host.strip("[]") or None, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE
        )
        for family, _, protocol, _, address in dict.fromkeys(found):
            try:
                listeners.append(_bind(family, protocol, address))
            except OSError as error:  # `localhost` may name ::1 on a machine without IPv6
                is_absent = error.errno in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT)
                if not is_absent or not (listeners or address != found[-1][4]):
                    raise
    except OSError as error:
        taken = error.errno == errno.EADDRINUSE
        cause = "the port is in use; choose another --port" if taken else describe(error)
        raise SketchcastError(f"cannot listen on {host_and_port(host, port)}: {cause}") from error
    return listeners


def _bind(family: int, protocol: int, address: Any) -> socket.socket:
    # asyncio turns Nagle's algorithm off only on sockets that name their protocol.
    listener = socket.socket(family, socket.SOCK_STREAM, protocol)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
    if family == socket.AF_INET6:
        listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, True)
    with suppress(AttributeError, OSError):  # the kernel holds a connection until it speaks
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_DEFER_ACCEPT, 1)
    listener.bind(address)
    listener.listen(_BACKLOG)
    listener.setblocking(False)
    return listener


def _stop() -> NoReturn:
    # Everything on disk has to survive kill -9 anyway, so there is nothing to wait for.
    log.info("stopped")
    os._exit(0)
