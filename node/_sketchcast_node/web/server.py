"""Running an application as a daemon: listening, logging, and stopping on a signal."""

import asyncio
import errno
import gc
import ipaddress
import logging
import os
import signal
import sys
import traceback
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import aiohttp
from aiohttp import web

from _sketchcast_node.errors import SketchcastError, describe
from _sketchcast_node.web.tls import client_context, server_context

log = logging.getLogger("sketchcast")


@dataclass(frozen=True)
class Endpoint:
    """How a daemon listens, and how it reaches others."""

    host: str
    port: int
    token: str
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_ca: Path | None = None

    def client(self) -> aiohttp.ClientSession:
        trust = client_context(self.tls_ca) if self.tls_ca else True
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, ssl=trust, use_dns_cache=False),
            timeout=aiohttp.ClientTimeout(total=None, connect=5),
            headers={"Authorization": f"Bearer {self.token}"},
        )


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


async def serve(
    app: web.Application, endpoint: Endpoint, work: Callable[[], Awaitable[None]]
) -> NoReturn:
    """Serve `app` beside `work` until a signal comes, then end the process."""
    gc.set_threshold(700)  # the default again, now that the imports are done
    tls = server_context(endpoint.tls_cert, endpoint.tls_key)
    runner = web.AppRunner(app, access_log=None, handler_cancellation=True, read_bufsize=1 << 20)
    await runner.setup()
    try:
        await web.TCPSite(runner, endpoint.host, endpoint.port, ssl_context=tls).start()
    except OSError as error:
        taken = error.errno == errno.EADDRINUSE
        cause = "the port is in use; choose another --port" if taken else describe(error)
        raise SketchcastError(
            f"cannot listen on {endpoint.host}:{endpoint.port}: {cause}"
        ) from error
    port = runner.addresses[0][1]
    log.info("listening on %s://%s:%d", "https" if tls else "http", endpoint.host, port)
    if not tls and not all(ipaddress.ip_address(a[0]).is_loopback for a in runner.addresses):
        log.warning(
            "listening beyond loopback without TLS: the token and the files travel in the clear;"
            " use --tls-cert, or a network that you trust"
        )
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, _stop)
    await work()
    raise AssertionError("a daemon's work never ends")


def _stop() -> NoReturn:
    # Everything on disk has to survive kill -9 anyway, so there is nothing to wait for.
    log.info("stopped")
    os._exit(0)
