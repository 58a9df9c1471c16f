"""A node under one configuration: carries out what the planning and delivery machines ask."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import aiohttp

from _sketchcast_node.config import NodeConfig
from _sketchcast_node.daemon.attempts import Attempts
from _sketchcast_node.daemon.link import Link
from _sketchcast_node.daemon.peers import Peers
from _sketchcast_node.delivery.machine import Delivery
from _sketchcast_node.delivery.ports import Job, Note, Send
from _sketchcast_node.delivery.publication import Publication, UndeliveredError
from _sketchcast_node.errors import ProtocolError, describe
from _sketchcast_node.planning.view import NodePlan
from _sketchcast_node.protocol.messages import Ready, Step, decode, encode
from _sketchcast_node.store.folder import DataFolder
from _sketchcast_node.store.shelf import DiskShelf

log = logging.getLogger("sketchcast")

# Apart, so that packets keep flowing while whole files are hashed or decoded.
_LONG_JOBS = ThreadPoolExecutor(3, "long")
_SHORT_JOBS = ThreadPoolExecutor(2, "short")


class Session:
    def __init__(
        self,
        config: NodeConfig,
        folder: DataFolder,
        shelf: DiskShelf,
        client: aiohttp.ClientSession,
    ) -> None:
        self.config, self._folder, self.shelf = config, folder, shelf
        self._loop = asyncio.get_running_loop()
        self.plan, self.trace = folder.state.plan, folder.state.trace
        self.delivery: Delivery | None = None
        self.outdated = False  # planning again gave another plan, so this session must end
        self.attempts = Attempts(config.view, has_plan=self.plan is not None)
        self._ready: dict[str, int] = {}  # the neighbours that have a plan, and its g
        self._jobs: set[asyncio.Future[Any]] = set()
        self._publications: list[tuple[Publication, asyncio.Event]] = []
        self.stopped = self._ran_job = False
        self.peers = Peers(config, client, self)
        if self.plan:
            self._start_delivery(self.plan)

    async def stop(self) -> None:
        """Returns when no job of this session can touch the folder any more."""
        self.stopped = True
        self.peers.stop()
        for publication, ended in self._publications:
            publication.outcome = UndeliveredError("the topology changed meanwhile; publish again")
            ended.set()
        if self._jobs:
            await asyncio.wait(self._jobs)

    async def publish(self, name: str, publication: Publication) -> None:
        """Returns when the publication has an outcome."""
        assert self.delivery
        self.delivery.publish(name, publication)
        ended = asyncio.Event()
        self._publications.append((publication, ended))
        self._act()
        await ended.wait()

    def tick(self, changed: list[str]) -> None:
        if self.delivery:
            self.delivery.tick(self._loop.time())
            self.delivery.set_caching(self._caches())
            for name in changed:
                self.delivery.recheck(name)
            self._act()

    def take_busy(self) -> bool:
        """Whether any job has run since the last call."""
        busy, self._ran_job = self._ran_job or bool(self._jobs), False
        return busy

    def opened(self, peer: str) -> None:
        self.attempts.connect(peer)
        if self.plan:
            self.peers.links[peer].send(encode(Ready(self.plan.g)), shaped=False)
        self._act()

    def closed(self, peer: str) -> None:
        self.attempts.disconnect(peer)
        if self._ready.pop(peer, None) and self.delivery:
            self.delivery.disconnect(peer)
        self._act()

    def received(self, peer: str, data: bytes) -> None:
        match message := decode(data):
            case Step():
                self.attempts.receive(peer, message)
            case Ready() if peer not in self._ready and message.g:
                self._ready[peer] = message.g
                self._connect(peer)
            case _ if self.delivery and self._ready.get(peer) == self.delivery.setup.g:
                self.delivery.receive(peer, message, len(data))
            case _:
                raise ProtocolError(f"a {type(message).__name__} came before both had one plan")
        self._act()

    def _caches(self) -> bool:
        return bool(self.plan and self.plan.delta) and self._folder.state.cache_enabled

    def _connect(self, peer: str) -> None:
        if self.delivery and self._ready[peer] == self.delivery.setup.g:
            self.delivery.connect(peer)

    def _start_delivery(self, plan: NodePlan) -> None:
        state = self._folder.state
        self.delivery = Delivery(
            self.config.setup(plan, state.era),
            self.shelf,
            caching=self._caches(),
            inputs={tail: bytes.fromhex(vectors) for tail, vectors in state.inputs.items()},
            save_inputs=lambda inputs: self._folder.update(
                inputs={tail: vectors.hex() for tail, vectors in inputs.items()}
            ),
            now=self._loop.time(),
        )
        for link in self.peers.links.values():
            link.send(encode(Ready(plan.g)), shaped=False)
        for peer in self._ready:
            self._connect(peer)
        self._act()

    def _take_plan(self, plan: NodePlan, trace: tuple[tuple[int, float], ...]) -> None:
        def saved(result: object) -> None:
            if isinstance(result, Exception):
                log.warning("cannot store the plan: %s", describe(result))
            self.outdated = had_plan

        had_plan, self.plan, self.trace = self.plan is not None, plan, trace
        outcome = "converged" if plan.converged else "stopped without converging"
        log.info(
            "planning %s after %d iterations: cost %.5g, %s",
            *(outcome, plan.iterations, plan.cost, "caching" if plan.delta else "not caching"),
        )
        self._run(Job("save", partial(self._folder.update, plan=plan, trace=trace), saved))
        if not had_plan:
            self._start_delivery(plan)

    def _act(self) -> None:
        if self.stopped:
            return
        for peer, step in self.attempts.drain():
            self.peers.links[peer].send(encode(step), shaped=False)
        planner = self.attempts.planner
        if planner and planner.plan and planner.plan is not self.plan:
            if planner.plan == self.plan:
                self.plan = planner.plan
            else:
                self._take_plan(planner.plan, tuple(planner.trace))
        for effect in self.delivery.drain() if self.delivery else ():
            match effect:
                case Send() if link := self.peers.links.get(effect.peer):
                    left = partial(self._left, link) if effect.is_packet else None
                    link.send(effect.data, left, shaped=True)
                case Job():
                    self._run(effect)
                case Note():
                    log.log(logging.WARNING if effect.is_warning else logging.INFO, effect.text)
        for publication, ended in self._publications:
            if publication.outcome is not None:
                ended.set()
        self._publications = [entry for entry in self._publications if not entry[1].is_set()]

    def _left(self, link: Link) -> None:
        if self.delivery and self.peers.links.get(link.peer) is link:
            self.delivery.sent(link.peer)
            self._act()

    def _run(self, job: Job) -> None:
        future = self._loop.run_in_executor(
            _LONG_JOBS if job.is_long else _SHORT_JOBS, _result_or_error, job.run
        )
        self._jobs.add(future)
        future.add_done_callback(partial(self._ran, job))

    def _ran(self, job: Job, future: asyncio.Future[Any]) -> None:
        self._jobs.discard(future)
        self._ran_job = True
        if not self.stopped:
            job.done(future.result())
            self._act()


def _result_or_error(run: Callable[[], Any]) -> Any:
    try:
        return run()
    except Exception as error:
        return error.with_traceback(None)  # whose frames would keep staged files open
