"""Runs the delivery machine on the event loop: feeds it events, and carries out its effects."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from _sketchcast_node.delivery import effects as do
from _sketchcast_node.delivery.machine import Delivery
from _sketchcast_node.delivery.ports import Setup
from _sketchcast_node.delivery.publication import Outcome, Publication, UndeliveredError
from _sketchcast_node.protocol.messages import Message
from _sketchcast_node.store.shelf import DiskShelf
from _sketchcast_node.store.tasks import Runner

log = logging.getLogger("sketchcast")

# Apart, so that packets keep flowing while whole files are hashed or decoded.
_LONG_TASKS = ThreadPoolExecutor(4, "long")
_SHORT_TASKS = ThreadPoolExecutor(2, "short")

# Queues bytes for a neighbour, and calls the function, if any, once the link has room for more.
Sender = Callable[[str, bytes, Callable[[], None] | None], None]


class Driver:
    """`save_inputs` blocks."""

    def __init__(
        self,
        setup: Setup,
        shelf: DiskShelf,
        *,
        inputs: Mapping[str, bytes],
        save_inputs: Callable[[dict[str, bytes]], None],
        send: Sender,
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._runner, self._send = Runner(shelf, save_inputs), send
        self.delivery = Delivery(setup, shelf, inputs, self._loop.time())
        self._connections: dict[str, object] = {}  # tells a peer's connections apart
        self._tasks: set[asyncio.Future[do.Result]] = set()
        self._publishers: dict[int, asyncio.Future[Outcome]] = {}
        self._is_stopped = self._ran_task = self._is_due = False
        self._act_soon()

    async def stop(self) -> None:
        """Returns when no task can touch the folder any more."""
        self._is_stopped = True
        for ticket in list(self._publishers):
            error = UndeliveredError("the source's role changed meanwhile; publish again")
            self._conclude(do.Conclusion(ticket, Outcome(error=error)))
        if self._tasks:
            await asyncio.wait(self._tasks)

    def configure(self, setup: Setup) -> None:
        """Close the link with a peer that is no longer a neighbour, or now lies the other way."""
        if setup != self.delivery.setup:
            self.delivery.configure(setup)
            self._act()

    def connect(self, peer: str) -> None:
        if peer in self._connections:
            self.disconnect(peer)
        self._connections[peer] = object()
        self.delivery.connect(peer)
        self._act()

    def disconnect(self, peer: str) -> None:
        if self._connections.pop(peer, None):
            self.delivery.disconnect(peer)
            self._act()

    def receive(self, peer: str, message: Message, length: int) -> None:
        """Raises ProtocolError if the message has no place on that link."""
        self.delivery.receive(peer, message, length)
        self._act_soon()

    def trickle(self, peer: str) -> None:
        self.delivery.trickle(peer)

    def tick(self) -> None:
        self.delivery.tick(self._loop.time())
        self._act()

    def recheck(self, name: str) -> None:
        self.delivery.recheck(name)
        self._act()

    def publish(self, publication: Publication) -> asyncio.Future[Outcome]:
        future: asyncio.Future[Outcome] = self._loop.create_future()
        if self._is_stopped:
            future.set_result(Outcome(error=UndeliveredError("this node is the source no longer")))
        else:
            self._publishers[self.delivery.publish(publication)] = future
            self._act()
        return future

    def abandon(self, future: asyncio.Future[Outcome]) -> None:
        """The publisher has left. The future still gets its outcome."""
        for ticket in [ticket for ticket, each in self._publishers.items() if each is future]:
            self.delivery.abandon(ticket)
            self._act()

    def take_busy(self) -> bool:
        """Whether any task has run since the last call."""
        busy, self._ran_task = self._ran_task or bool(self._tasks), False
        return busy

    def _act_soon(self) -> None:
        """Once for all the events of this turn of the loop."""
        if not self._is_due:
            self._is_due = True
            self._loop.call_soon(self._act)

    def _act(self) -> None:
        self._is_due = False
        if self._is_stopped:
            return
        for effect in self.delivery.drain():
            match effect:
                case do.Send(peer, data, is_packet):
                    left = partial(self._left, peer, self._connections.get(peer))
                    self._send(peer, data, left if is_packet else None)
                case do.Task() if result := self._runner.do_at_once(effect):
                    self._finish(result)
                case do.Task():
                    pool = _LONG_TASKS if effect.is_long else _SHORT_TASKS
                    future = self._loop.run_in_executor(pool, self._runner.begin(effect))
                    self._tasks.add(future)
                    future.add_done_callback(self._ran)
                case do.Note(text, is_warning):
                    log.log(logging.WARNING if is_warning else logging.INFO, text)
                case do.Conclusion():
                    self._conclude(effect)
                case _:
                    self._runner.apply(effect)

    def _left(self, peer: str, connection: object) -> None:
        if self._connections.get(peer) is connection:
            self.delivery.sent(peer)
            self._act_soon()

    def _ran(self, future: asyncio.Future[do.Result]) -> None:
        self._tasks.discard(future)
        if not self._is_stopped:
            self._finish(future.result())

    def _finish(self, result: do.Result) -> None:
        self._ran_task = True
        self._runner.end(result)
        self.delivery.finish(result)
        self._act_soon()

    def _conclude(self, conclusion: do.Conclusion) -> None:
        future = self._publishers.pop(conclusion.ticket)
        if not future.done():
            future.set_result(conclusion.outcome)
