"""Publishing a file: once, or whenever it changes."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NoReturn
from urllib.parse import quote, urlencode

from _sketchcast_coordinator.client.api import CHANGED, Api, RefusedError
from _sketchcast_coordinator.client.progress import Progress
from _sketchcast_node.capture.snapshot import ChangedError, snapshot, state_of
from _sketchcast_node.errors import SketchcastError, describe

_TRIES = 5  # at a file that changes between its two readings
_QUIET_SECONDS = 0.3  # a watched file is sent once it has held still for this long,
_OVERDUE_SECONDS = 2.0  # or is tried after this long, in case it is a database or a log
_RETRY_SECONDS = 2.0


@dataclass(frozen=True)
class Publisher:
    api: Api
    path: Path
    name: str
    budget: str = "auto"
    timeout: float = 30

    def publish(self, superseded: Callable[[], bool] = lambda: False) -> Any | None:
        """The source's answer, or None if `superseded` says so once some terminal has the file."""
        for _ in range(_TRIES):
            try:
                return self._try(superseded)
            except RefusedError as error:
                if error.status != CHANGED:
                    raise
        raise ChangedError(
            f"{self.path} kept changing while it was read, so nothing was published;"
            " pause its writer, or publish a copy of it"
        )

    def watch(self, published: Callable[[Any], None], failed: Callable[[str], None]) -> NoReturn:
        """Publish now and after every change. Only a fault that cannot pass ends this."""
        sent, complaint = None, ""
        while True:
            try:
                state = self._next_state(sent)
                answer = self.publish(partial(self._differs_from, state))
                sent, complaint = state, ""
                if answer:
                    published(answer)
            except (SketchcastError, OSError) as error:
                status = error.status if isinstance(error, RefusedError) else 0
                if status in (401, 403, 404, 405):
                    raise
                if status == 504:  # the source has it, and goes on offering it
                    sent = state
                if describe(error) != complaint:
                    failed(complaint := describe(error))
                time.sleep(0 if status == 504 else _RETRY_SECONDS)

    def _state(self) -> object:
        try:
            return state_of(self.path)
        except FileNotFoundError:  # between an editor's two renames, say
            return None

    def _differs_from(self, state: object) -> bool:
        return self._state() != state

    def _next_state(self, sent: object) -> object:
        state, changed_at = self._state(), time.monotonic()
        while True:
            time.sleep(_QUIET_SECONDS)
            last, state = state, self._state()
            if state is None or state == sent:
                changed_at = time.monotonic()
            elif state == last or time.monotonic() > changed_at + _OVERDUE_SECONDS:
                return state

    def _try(self, superseded: Callable[[], bool]) -> Any | None:
        with Progress(self.name) as progress:
            progress.show("reading")
            with snapshot(self.path) as taken:
                query = {
                    "budget": self.budget,
                    "timeout": self.timeout,
                    "digest": taken.digest.hex(),
                }
                return self.api.upload(
                    f"/v1/files/{quote(self.name, safe='')}?{urlencode(query)}",
                    taken,
                    sent=lambda count: progress.show("uploading", count / taken.size),
                    keep_waiting=_Waiting(self, progress, superseded),
                )


class _Waiting:
    """Shows how far the terminals are, and notices a daemon that has stopped answering."""

    def __init__(
        self, publisher: Publisher, progress: Progress, superseded: Callable[[], bool]
    ) -> None:
        self._publisher, self._progress, self._superseded = publisher, progress, superseded
        self._calls = 0

    def __call__(self) -> bool:
        self._calls += 1
        if self._calls < 3:  # most updates are done by then
            return True
        with suppress(RefusedError):
            for entry in self._publisher.api.request("GET", "/internal/activity")["under_way"]:
                if entry["name"] == self._publisher.name:
                    shares = list(entry["terminals"].values())
                    stored = shares.count(100)
                    text = f"stored at {stored} of {len(shares)} terminals"
                    self._progress.show(text, sum(shares) / len(shares) / 100)
                    return not (stored and self._superseded())
        return True
