"""One node for the life of its process. It joins three parts, none of which waits for another.

`Peers` keeps the links, the `Driver` delivers versions over them, and `Planning` finds out how
best to share them. A new configuration or plan is handed to the parts as they run.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from itertools import count

import aiohttp

from _sketchcast_node.config import NodeConfig
from _sketchcast_node.daemon.driver import Driver
from _sketchcast_node.daemon.peers import Peers
from _sketchcast_node.daemon.plans import Planning
from _sketchcast_node.daemon.resources import release_memory
from _sketchcast_node.daemon.storage import Storage
from _sketchcast_node.delivery.ports import Notary, Setup
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.planning.view import NodePlan
from _sketchcast_node.protocol.messages import Step, decode
from _sketchcast_node.protocol.rest import Published
from _sketchcast_node.store.folder import DataFolder
from _sketchcast_node.store.shelf import DiskShelf
from _sketchcast_node.web.api import HttpError

log = logging.getLogger("sketchcast")

_TICKS_PER_SECOND = 4
_SEEDING_SECONDS = 10  # that a publisher waits for a node that has only just started


class Node:
    """Unless it `resumes_links`, it opens no link until the coordinator has seeded it anew."""

    def __init__(
        self,
        folder: DataFolder,
        name: str | None,
        client: aiohttp.ClientSession,
        storage: Storage,
        *,
        notary: Notary | None = None,
        bwlimit: int | None = None,
        resumes_links: bool = True,
    ) -> None:
        stored = folder.state.config.name if folder.state.config else None
        if name and stored and name != stored:
            raise SketchcastError(
                f"{folder.root} belongs to node {stored!r}, not {name!r}; choose another --data"
            )
        self.name, self.folder, self.storage = name or stored, folder, storage
        self._notary, self._resumes_links = notary, resumes_links
        self.peers = Peers(None, client, self, bwlimit=bwlimit)
        # These are None until it has been seeded. Only a change of role replaces the last two.
        self.config: NodeConfig | None = None
        self.planning: Planning | None = None  # stays None in a fleet
        self.shelf: DiskShelf | None = None
        self.driver: Driver | None = None
        self.seeded: str | None = None  # the digest of the configuration that its links follow
        self.published: deque[Published] = deque(maxlen=100)
        self.coordinators = 0  # how many control channels are open
        self._revision = 0
        self._changing = asyncio.Lock()

    @property
    def plan(self) -> NodePlan | None:
        return self.planning.outcome.plan if self.planning and self.planning.outcome else None

    @property
    def revision(self) -> int:
        """Rises whenever the status of a file may have changed."""
        if self.driver and self.driver.delivery.take_touched():
            self._revision += 1
        return self._revision

    async def resume(self) -> None:
        """Start with the stored configuration, if there is one."""
        if config := self.folder.state.config:
            await self._apply(config, with_links=self._resumes_links)

    async def run(self) -> None:
        """Pass time and edits on disk to the parts, for ever."""
        idle_ticks = 0
        for tick in count():
            await asyncio.sleep(1 / _TICKS_PER_SECOND)
            if self.planning:
                self.planning.tick()
            if not (driver := self.driver):
                continue
            for peer, link in self.peers.links.items():
                if link.is_trickling():
                    driver.trickle(peer)
            driver.tick()
            if self.shelf and tick % _TICKS_PER_SECOND == 0:
                for name in self.shelf.changed():
                    driver.recheck(name)
                self._revision += bool(self.storage.run)  # its command may have failed
            idle_ticks = 0 if driver.take_busy() else idle_ticks + 1
            if idle_ticks == 1 and self.shelf:
                asyncio.get_running_loop().run_in_executor(None, self.shelf.catch_up)
            if idle_ticks == _TICKS_PER_SECOND:
                release_memory()

    async def configure(self, config: NodeConfig) -> None:
        if self.name not in (None, config.name):
            raise SketchcastError(
                f"this daemon is node {self.name!r}, not {config.name!r};"
                " check the coordinator's addresses"
            )
        async with self._changing:
            if config != (old := self.folder.state.config):
                await asyncio.to_thread(self.folder.update, config=config)
            if not old or old.role != config.role:
                log.info("seeded as %s, a %s", config.name, config.role)
            await self._apply(config, with_links=True)

    async def switch_cache(self, enabled: bool) -> None:
        await asyncio.to_thread(self.folder.update, cache_enabled=enabled)
        log.info("cache switched %s", "on" if enabled else "off")
        self._update_delivery()

    async def as_source(self) -> tuple[Driver, DiskShelf]:
        """What a publisher needs. Raises HttpError at any node but the source."""
        for _ in range(10 * _SEEDING_SECONDS):
            if self.config and self.config.role != "source":
                raise HttpError(
                    405,
                    f"{self.name} is not the source; publish to the source or the coordinator",
                    {"Allow": "GET, HEAD"},
                )
            if self.driver and self.shelf:
                return self.driver, self.shelf
            await asyncio.sleep(0.1)
        raise HttpError(503, "this node has no topology yet; start the coordinator")

    # What the links report

    def opened(self, peer: str) -> None:
        for part in (self.driver, self.planning):
            if part:
                part.connect(peer)

    def closed(self, peer: str) -> None:
        for part in (self.driver, self.planning):
            if part:
                part.disconnect(peer)

    def received(self, peer: str, data: bytes) -> None:
        message = decode(data)
        if isinstance(message, Step):
            if self.planning:
                self.planning.receive(peer, message)
        elif self.driver:
            self.driver.receive(peer, message, len(data))

    # Handing changes to the parts

    async def _apply(self, config: NodeConfig, *, with_links: bool) -> None:
        if not (self.driver and self.config and self.config.role == config.role):
            await self._open_shelf(config)
        # Nothing below waits, so no message meets parts that disagree about the neighbours.
        self.name, self.config = config.name, config
        if with_links:
            self.peers.configure(config)
            self.seeded = config.digest
        if config.view is None:
            self.planning = None
        elif self.planning:
            self.planning.configure(config.view)
        else:
            links = self.peers.links
            self.planning = Planning(config.view, self.folder, links, self._update_delivery)
        if self.driver is None:
            self.peers.drop_all()  # the neighbours must repeat what they told the former driver
            self.driver = self._new_driver(config)
            self._revision += 1
        self._update_delivery()

    async def _open_shelf(self, config: NodeConfig) -> None:
        driver, self.driver = self.driver, None
        if driver:
            await driver.stop()
        coded = config.role == "relay"
        if not (self.shelf and self.config and (self.config.role == "relay") == coded):
            self.shelf = None
            notary = None if config.role == "source" else self._notary  # it signs what it finds
            self.shelf = await asyncio.to_thread(
                self.storage.open, self.folder.root, coded=coded, notary=notary
            )

    def _new_driver(self, config: NodeConfig) -> Driver:
        def save_inputs(inputs: dict[str, bytes]) -> None:
            self.folder.update(inputs={tail: vectors.hex() for tail, vectors in inputs.items()})

        def send(peer: str, data: bytes, left: Callable[[], None] | None) -> None:
            if link := self.peers.links.get(peer):
                link.send(data, left, shaped=True)

        assert self.shelf
        inputs = {tail: bytes.fromhex(text) for tail, text in self.folder.state.inputs.items()}
        setup = self._setup(config)
        return Driver(setup, self.shelf, inputs=inputs, save_inputs=save_inputs, send=send)

    def _update_delivery(self) -> None:
        if self.driver and self.config:
            self.driver.configure(self._setup(self.config))

    def _setup(self, config: NodeConfig) -> Setup:
        state = self.folder.state
        return config.setup(self.plan, state.era, self._notary, cache_enabled=state.cache_enabled)
