"""The jobs of one file. At most one step on the node's copy runs at a time, across versions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from _sketchcast_node.delivery.context import Context
from _sketchcast_node.delivery.ports import Job


class Steps:
    """`after` is called whenever a job has ended."""

    def __init__(self, context: Context, after: Callable[[], None]) -> None:
        self._context, self._after = context, after
        self._working_since: float | None = None
        self._moved = False

    @property
    def is_busy(self) -> bool:
        return self._working_since is not None

    def start(self, job: Job, *, exclusive: bool) -> None:
        def ended(result: Any) -> None:
            if exclusive:
                self._working_since = None
            self._moved |= not isinstance(result, Exception)
            job.done(result)
            self._after()

        if exclusive:
            self._working_since = self._context.now
        self._context.effects.append(replace(job, done=ended, is_long=exclusive))

    def take_progress(self, size: int) -> bool:
        """Whether a job has succeeded since the last call, or may still be busy on a slow disk."""
        moved, since, self._moved = self._moved, self._working_since, False
        return moved or (since is not None and self._context.now - since < 30 + size / 10e6)
