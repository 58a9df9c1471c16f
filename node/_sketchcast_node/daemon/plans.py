"""Runs a node's attempts at a plan over its links, and stores each plan that comes of them."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping

from _sketchcast_node.daemon.link import Link
from _sketchcast_node.errors import describe
from _sketchcast_node.planning.attempts import Attempts
from _sketchcast_node.planning.view import LocalView, Outcome
from _sketchcast_node.protocol.messages import Step, encode
from _sketchcast_node.store.folder import DataFolder

log = logging.getLogger("sketchcast")


class Planning:
    """`links` are the node's open links, at any time. `adopt` is called after each new plan."""

    def __init__(
        self,
        view: LocalView,
        folder: DataFolder,
        links: Mapping[str, Link],
        adopt: Callable[[], None],
    ) -> None:
        self._folder, self._links, self._adopt = folder, links, adopt
        self.outcome = folder.state.outcome
        self.error: str | None = None
        self.attempts = Attempts(view, self.outcome, first_number=time.time_ns() // 1_000_000)
        self._storing: asyncio.Future[None] | None = None
        for peer in links:
            self.connect(peer)

    def configure(self, view: LocalView) -> None:
        self.attempts.configure(view)
        self._act()

    def connect(self, peer: str) -> None:
        self.attempts.connect(peer)
        self._act()

    def disconnect(self, peer: str) -> None:
        self.attempts.disconnect(peer)
        self._act()

    def receive(self, peer: str, step: Step) -> None:
        self.attempts.receive(peer, step.attempt, bytes(step.payload))
        self._act()

    def tick(self) -> None:
        self.attempts.tick()
        self._act()

    def _act(self) -> None:
        for peer, number, payload in self.attempts.drain():
            if link := self._links.get(peer):
                link.send(encode(Step(number, payload)), shaped=False)
        if (error := self.attempts.error) and error != self.error:
            log.warning("planning failed: %s", error)
        self.error = error
        if (outcome := self.attempts.outcome) and outcome is not self.outcome:
            self.outcome = outcome
            log.info("planning %s", _told(outcome))
            self._storing = asyncio.create_task(self._store(self._storing))
            self._adopt()

    async def _store(self, earlier: asyncio.Future[None] | None) -> None:
        if earlier:
            await earlier
        try:
            await asyncio.to_thread(self._folder.update, outcome=self.outcome)
        except OSError as error:  # after a restart, the nodes just plan again
            log.warning("cannot store the plan: %s", describe(error))


def _told(outcome: Outcome) -> str:
    plan = outcome.plan
    end = "converged" if plan.converged else "stopped without converging"
    return f"{end} after {plan.iterations} iterations: cost {plan.cost:.5g}, delta {plan.delta}"
