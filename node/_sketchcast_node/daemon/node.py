"""One node for the life of its process, through any number of configurations."""

import asyncio
import logging
from collections import deque
from itertools import count

import aiohttp

from _sketchcast_node.config import NodeConfig
from _sketchcast_node.daemon.resources import release_memory
from _sketchcast_node.daemon.session import Session
from _sketchcast_node.daemon.storage import Storage
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.planning.view import NodePlan
from _sketchcast_node.protocol.rest import Published
from _sketchcast_node.store.folder import DataFolder

log = logging.getLogger("sketchcast")

_TICKS_PER_SECOND = 4
_UNPLANNED: dict[str, object] = {"plan": None, "trace": (), "inputs": {}}


class Node:
    def __init__(
        self, folder: DataFolder, name: str | None, client: aiohttp.ClientSession, storage: Storage
    ) -> None:
        self.folder, self._client, self.storage = folder, client, storage
        stored = folder.state.config.name if folder.state.config else None
        if name and stored and name != stored:
            raise SketchcastError(
                f"{folder.root} belongs to node {stored!r}, not {name!r}; choose another --data"
            )
        self.name = name or stored
        self.session: Session | None = None
        self.published: deque[Published] = deque(maxlen=100)
        self._changing = asyncio.Lock()
        self.coordinators = 0  # how many control channels are open

    @property
    def plan(self) -> NodePlan | None:
        return self.session.plan if self.session else None

    @property
    def revision(self) -> object:
        return object()

    async def switch_cache(self, enabled: bool) -> None:
        await asyncio.to_thread(self.folder.update, cache_enabled=enabled)
        log.info("cache switched %s", "on" if enabled else "off")
        if self.session:
            self.session.tick([])

    async def resume(self) -> None:
        """Start with the stored configuration, if there is one."""
        if config := self.folder.state.config:
            await self._start(config)

    async def run(self) -> None:
        """Pass time and edits on disk to the session, for ever."""
        idle_ticks = 0
        for tick in count():
            await asyncio.sleep(1 / _TICKS_PER_SECOND)
            if session := self.session:
                look = session.delivery and tick % _TICKS_PER_SECOND == 0
                session.tick(session.shelf.changed() if look else [])
                idle_ticks = 0 if session.take_busy() else idle_ticks + 1
                if idle_ticks == _TICKS_PER_SECOND:
                    release_memory()
                async with self._changing:
                    if session.outdated and session is self.session:
                        await session.stop()
                        await self._start(session.config)

    async def configure(self, config: NodeConfig) -> None:
        if self.name not in (None, config.name):
            raise SketchcastError(
                f"this daemon is node {self.name!r}, not {config.name!r};"
                " check the coordinator's addresses"
            )
        async with self._changing:
            old = self.folder.state.config
            if config == old and self.session:
                return
            if self.session:
                await self.session.stop()
            same_plan = old and (old.network, old.view) == (config.network, config.view)
            forget = {} if same_plan else _UNPLANNED
            try:
                await asyncio.to_thread(self.folder.update, config=config, **forget)
                log.info("seeded as %s, a %s", config.name, config.role)
            finally:
                await self.resume()

    async def _start(self, config: NodeConfig) -> None:
        previous, self.session = self.session, None
        coded = config.role == "relay"
        if previous and (previous.config.role == "relay") == coded:
            shelf = previous.shelf
        else:
            shelf = await asyncio.to_thread(self.storage.open, self.folder.root, coded=coded)
        self.name = config.name
        self.session = Session(config, self.folder, shelf, self._client)
