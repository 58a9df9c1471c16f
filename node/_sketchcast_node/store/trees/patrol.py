"""Looking for local damage while nothing else happens, at a bounded cost."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

from _sketchcast_node.disk.walking import Cursor
from _sketchcast_node.errors import SketchcastError, describe
from _sketchcast_node.store.trees.folder_copy import FolderCopy

log = logging.getLogger("sketchcast")

_PERIOD_SECONDS = 1.0
_CPU_SHARE = 0.01  # of one processor, for all folders together
_READER_RESTS_AFTER = 10.0  # seconds
_RETRY_SECONDS = 60.0


class Patrol:
    """Goes round the live trees, and marks as suspect one in which any status has changed.

    It also gives each copy its turn to tidy up.
    """

    def __init__(self, copies: Callable[[], list[FolderCopy]]) -> None:
        self._copies = copies
        self._rounds: dict[FolderCopy, Iterator[bool]] = {}  # the next to have a turn is first
        self._credit = 0.0  # seconds of processor time
        self._tidies_after = 0.0
        self._thread: threading.Thread | None = None
        self._due = 0.0

    def nudge(self) -> None:
        """Take a step in a thread, if one is due. Nothing runs on when the nudges stop."""
        now = time.monotonic()
        if now >= self._due and self._copies() and not (self._thread and self._thread.is_alive()):
            self._due = now + 0.9 * _PERIOD_SECONDS  # nudges come once a period, give or take
            self._thread = threading.Thread(target=self.step, name="patrol", daemon=True)
            self._thread.start()

    def step(self) -> None:
        """One period's work."""
        copies = self._copies()
        for gone in self._rounds.keys() - copies:
            del self._rounds[gone]
        self._rounds |= {r: _round(r) for r in copies if r not in self._rounds}
        allowance = _CPU_SHARE * _PERIOD_SECONDS
        self._credit = min(self._credit + allowance, allowance)
        for copy in list(self._rounds):
            if self._credit <= 0:
                break
            started, steps = time.thread_time(), self._rounds.pop(copy)
            while (goes_on := next(steps, False)) and time.thread_time() - started < self._credit:
                pass
            self._rounds[copy] = steps if goes_on else _round(copy)
            self._credit -= time.thread_time() - started
        for copy in copies:
            self._tidy(copy)

    def _tidy(self, copy: FolderCopy) -> None:
        now = time.monotonic()
        if now < self._tidies_after or not copy.lock.acquire(blocking=False):
            return
        try:
            for reader in copy.readers():
                if now > reader.used_at + _READER_RESTS_AFTER:
                    reader.rest()
            copy.tidy()
        except (OSError, SketchcastError) as error:
            log.warning("%s: cannot tidy up: %s", copy.name, describe(error))
            self._tidies_after = now + _RETRY_SECONDS
        finally:
            copy.lock.release()


def _round(copy: FolderCopy) -> Iterator[bool]:
    """Yields after each folder. It ends early if an update has surveyed the tree meanwhile."""
    live = copy.live
    if live is None or copy.is_suspect:
        return
    survey, top = live.survey, live.top
    with Cursor(top.fd) as cursor:
        for path in survey.seen:
            if copy.live is not live or live.survey is not survey:
                return
            is_untouched = False
            with suppress(OSError):
                is_untouched = survey.holds_still(path, cursor.enter(path))
            if not is_untouched:
                copy.suspect(survey)
                return
            yield True
