"""The source's part for one file: numbering versions and choosing their budgets.

It remembers the last digest and a few row counts, and never any content of an earlier frame.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from _sketchcast_node.coding.forms import Rows
from _sketchcast_node.coding.needs import budget_rows
from _sketchcast_node.delivery.budget import HISTORY, auto_budget
from _sketchcast_node.delivery.channel import Channel
from _sketchcast_node.delivery.context import Context
from _sketchcast_node.delivery.ports import Job, Note
from _sketchcast_node.delivery.publication import Publication, UndeliveredError
from _sketchcast_node.protocol.manifest import Manifest, Stamp

# A new version waits this long for one that another publisher is waiting on, then overtakes it.
_PATIENCE = 5.0


class Origin:
    def __init__(self, channel: Channel, context: Context) -> None:
        self._channel, self._context = channel, context
        self._queue: deque[tuple[Publication, float]] = deque()
        self._current: Publication | None = None
        self._history: deque[Rows] = deque(maxlen=HISTORY)
        self._writing = False
        self._paused_until = 0.0

    def publish(self, publication: Publication) -> None:
        self._queue.append((publication, self._context.now))

    def advance(self) -> None:
        context, channel, current = self._context, self._channel, self._current
        if current and current.outcome is None:
            current.review(context.setup, channel.upstream.reports, context.now)
        if self._writing:
            return
        if self._queue:
            publication, queued_at = self._queue[0]
            is_awaited = current and current.outcome is None and current.is_awaited
            if not is_awaited or context.now > queued_at + _PATIENCE:
                self._queue.popleft()
                manifest = self._describe(publication)
                install, publication.install = publication.install, None  # it holds a file open
                assert install
                self._write(manifest, publication, partial(install, manifest))
        elif channel.manifest and self._is_outranked(channel.manifest.stamp):
            manifest = channel.manifest._replace(stamp=self._next_stamp())
            self._write(manifest, None, partial(context.shelf.relabel, manifest))

    def _is_outranked(self, stamp: Stamp) -> bool:
        """Some node refuses this version for its number, although it is the newer one.

        That is so after the source's folder was wiped. A folder that was restored from a backup
        is another case: its version is old, and must not win until something is published.
        """
        floor = self._channel.floor
        is_newer = self._current is not None or floor.era < stamp.era
        return is_newer and not stamp.reaches(floor) and self._context.now >= self._paused_until

    def _next_stamp(self) -> Stamp:
        stamp = self._channel.floor.join(Stamp(self._context.setup.era, 0))
        if self._channel.manifest:
            stamp = stamp.join(self._channel.manifest.stamp)
        return stamp._replace(version=stamp.version + 1)

    def _describe(self, publication: Publication) -> Manifest:
        setup, last = self._context.setup, self._channel.manifest
        self._learn()
        manifest = Manifest(
            self._channel.name,
            self._next_stamp(),
            publication.size,
            publication.digest,
            Rows(),
            unchanged=last is not None and last.digest == publication.digest,
        )
        share, layout = publication.share, manifest.layout
        if not layout.blocks:
            return manifest
        if setup.scheme == "paper":
            budget = budget_rows(setup.change if share is None else share, layout, locator=False)
        elif share is None:
            budget = auto_budget(self._history, layout)
        else:
            budget = budget_rows(share, layout, locator=True)
        return manifest._replace(budget=budget)

    def _learn(self) -> None:
        """Remember what the last version cost the terminal that was nearest to it."""
        last, reports = self._channel.manifest, self._channel.upstream.reports.of
        stored = [report for report in reports.values() if report.stored]
        if last and stored and not last.unchanged:
            if needs := [report.needed for report in stored if report.needed]:
                self._history.append(min(needs))
            else:
                self._history.clear()

    def _write(
        self, manifest: Manifest, publication: Publication | None, run: Callable[[], None]
    ) -> None:
        self._writing = True
        done = partial(self._written, manifest, publication)
        self._channel.urgent.append(Job("install", run, done))
        self._channel.pump()

    def _written(self, manifest: Manifest, publication: Publication | None, result: Any) -> None:
        self._writing = False
        if isinstance(result, Exception):
            self._paused_until = self._context.now + _PATIENCE
            if publication:
                publication.outcome = result
            return
        version = manifest.stamp.version
        if publication:
            if self._current and self._current.outcome is None:
                self._current.outcome = UndeliveredError(
                    f"another publisher's version {version} of {manifest.name!r} overtook this one"
                )
            self._current = publication
        if self._current:
            self._current.manifest = manifest
        self._channel.adopt(manifest)
        verb = "published" if publication else "renumbered, as a node held a higher number"
        self._context.effects.append(Note(f"{manifest.name!r} version {version} {verb}"))
