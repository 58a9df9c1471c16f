"""The coordinator's end of one node's control channel: dialling, seeding and calls."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from typing import Any

import aiohttp

from _sketchcast_coordinator.service.mirror import Mirror
from _sketchcast_node.config import NodeConfig
from _sketchcast_node.errors import ProtocolError, describe
from _sketchcast_node.protocol.control import (
    CONTROL_PATH,
    Call,
    Change,
    Channel,
    Fields,
    Reply,
    Socket,
    socket_options,
)
from _sketchcast_node.web.api import HttpError

log = logging.getLogger("sketchcast")

_DIAL_SECONDS = 5.0
_RESEED_SECONDS = 2.0  # after a node has refused its configuration


class Contact:
    """Lives for as long as the node is a member, through any number of connections."""

    def __init__(self, name: str, saw: Callable[[bool], None], heard: Callable[[], None]) -> None:
        self.name, self._saw, self._heard = name, saw, heard
        self.mirror = Mirror()
        self.url: str | None = None
        self.fault: HttpError | None = None  # why it is not connected, or not seeded
        self._wanted: NodeConfig | None = None  # the configuration that it should have
        self._applied: NodeConfig | None = None  # the one that it confirmed on this connection
        self._has_work = asyncio.Event()
        self._channel: Channel | None = None  # None until the node has sent its status
        self._calls: dict[int, asyncio.Future[Reply | None]] = {}
        self._numbers = count()
        self._dialling: asyncio.Task[None] | None = None
        self._talking: asyncio.Task[None] | None = None

    @property
    def is_connected(self) -> bool:
        return self._channel is not None

    @property
    def is_seeded(self) -> bool:
        """It is connected, and has applied the newest configuration."""
        return self._applied is not None and self._applied is self._wanted

    def want(self, config: NodeConfig | None) -> None:
        if config != self._wanted:
            self._wanted = config
            self._has_work.set()

    def dial(self, url: str | None, client: aiohttp.ClientSession, longest_pause: float) -> None:
        """Keep a connection to this address, in place of any other."""
        if url != self.url:
            self.close()
            self.url = url
            if url:
                self._dialling = asyncio.create_task(
                    self._keep_dialling(url, client, longest_pause)
                )

    def close(self) -> None:
        for task in (self._dialling, self._talking):
            if task:
                task.cancel()

    async def attach(self, socket: Socket) -> None:
        """Talk over this socket until it ends, or another takes its place."""
        talking = asyncio.create_task(self._talk(Channel(socket), self._talking))
        self._talking = talking
        try:
            await asyncio.wait([talking])
        finally:
            talking.cancel()
        if not talking.cancelled():
            talking.result()

    async def call(self, what: str, arguments: Fields | None = None, seconds: float = 30) -> Any:
        """Make a call on the node. Raises HttpError.

        The node reports its changes before it replies, so the mirror is up to date afterwards.
        """
        if not self._channel:
            raise self.fault or HttpError(503, f"node {self.name} is not connected")
        number = next(self._numbers)
        self._calls[number] = answer = asyncio.get_running_loop().create_future()
        try:
            async with asyncio.timeout(seconds):
                await self._channel.send(Call(id=number, what=what, arguments=arguments or {}))
                reply = await answer
        except (ConnectionError, TimeoutError):
            reply = None
        finally:
            del self._calls[number]
        if reply is None:
            raise HttpError(503, f"{self._place} does not answer")
        if reply.error is not None:
            raise HttpError(502, f"{self._place} refuses: {reply.error[:1000]}")
        return reply.result

    @property
    def _place(self) -> str:
        return f"node {self.name} at {self.url}" if self.url else f"node {self.name}"

    async def _keep_dialling(self, url: str, client: aiohttp.ClientSession, longest: float) -> None:
        pause = 0.05
        while True:
            began = time.monotonic()
            try:
                async with asyncio.timeout(_DIAL_SECONDS):
                    socket = await client.ws_connect(
                        url.rstrip("/") + CONTROL_PATH, **socket_options()
                    )
            except aiohttp.WSServerHandshakeError as error:
                self._fail(502, f"{self._place} refuses: {await _why(error.status, url, client)}")
            except (aiohttp.ClientError, OSError, ValueError) as error:
                self._fail(503, f"cannot reach {self._place}: {describe(error)}")
            else:
                try:
                    await self.attach(socket)
                finally:
                    with suppress(TimeoutError):  # a frozen node would never finish closing
                        async with asyncio.timeout(0.2):
                            await socket.close()
            pause = 0.05 if time.monotonic() - began > 10 else min(pause * 1.3, longest)
            await asyncio.sleep(pause)

    async def _talk(self, channel: Channel, earlier: asyncio.Task[None] | None) -> None:
        if earlier:
            earlier.cancel()
            await asyncio.wait([earlier])
        try:
            await channel.greet("it")
            if not isinstance(first := await channel.receive(), Change):
                raise ProtocolError("it did not begin with its status")
            await self._follow(channel, first)
        except ProtocolError as error:
            self._fail(502, f"cannot work with {self._place}: {error}")
        except (ConnectionError, TimeoutError) as error:
            self._fail(503, f"cannot reach {self._place}: {describe(error)}")

    async def _follow(self, channel: Channel, first: Change) -> None:
        if (name := first.node.get("name")) not in (None, self.name):
            raise ProtocolError(
                f"this daemon is node {name!r:.200}, not {self.name!r};"
                " check the coordinator's addresses"
            )
        self.mirror.apply(first, is_first=True)
        self._channel, self.fault = channel, None
        if self._wanted and self._wanted.digest == first.node.get("seeded"):
            self._applied = self._wanted
        seeding = asyncio.create_task(self._keep_seeded())
        try:
            self._saw(True)
            while True:
                self._heard()
                match message := await channel.receive():
                    case Change():
                        self.mirror.apply(message, is_first=False)
                        if "seeded" in message.node:
                            # Another coordinator may have seeded it, so confirm ours again.
                            self._applied = None
                            self._has_work.set()
                    case Reply() if (answer := self._calls.get(message.id)) and not answer.done():
                        answer.set_result(message)
        finally:
            seeding.cancel()
            self._channel = self._applied = None
            self.mirror.last_seen = time.time()
            for answer in self._calls.values():
                if not answer.done():
                    answer.set_result(None)
            self._saw(False)

    async def _keep_seeded(self) -> None:
        sent = None
        while True:
            self._has_work.clear()
            if (config := self._wanted) is None or config is self._applied:
                await self._has_work.wait()
                continue
            if config is sent:
                await asyncio.sleep(_RESEED_SECONDS)
            try:
                sent = config
                await self.call("configure", config.model_dump(exclude_defaults=True), 600)
                self._applied, self.fault = config, None
            except HttpError as error:
                self._fail(error.status, str(error))

    def _fail(self, status: int, text: str) -> None:
        """Record a fault, and log it if it is new.

        A node that cannot be reached and has never answered is not logged: it may be starting.
        """
        if self.fault is None or (status != 503 and str(self.fault) != text):
            if status != 503 or self.mirror.facts:
                log.warning("%s", text)
            if status != 503:
                self.mirror.note_error(text)
        self.fault = HttpError(status, text)


async def _why(status: int, url: str, client: aiohttp.ClientSession) -> str:
    """Why a server has refused to open a control channel."""
    if status == 401:
        return "it has another token"
    with suppress(aiohttp.ClientError, OSError, ValueError, TypeError):
        async with asyncio.timeout(_DIAL_SECONDS):
            async with client.get(url.rstrip("/") + "/v1/status") as reply:
                if status == 404 and "seeded" in await reply.json():
                    return "it runs an older release; upgrade sketchcast there"
    return "it does not answer as a sketchcast node"
