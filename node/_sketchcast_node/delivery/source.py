"""The source's part for one name: numbering its versions, and answering their publishers.

It remembers the last digest and a few row counts, and never any content of an earlier version.
"""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from _sketchcast_node.coding.forms import Rows
from _sketchcast_node.delivery import policy
from _sketchcast_node.delivery.budget import HISTORY
from _sketchcast_node.delivery.context import Context
from _sketchcast_node.delivery.dataset import Dataset
from _sketchcast_node.delivery.effects import Conclusion, Install, Note, Relabel, Task
from _sketchcast_node.delivery.publication import (
    ConflictError,
    LinkUse,
    Outcome,
    PreconditionError,
    Publication,
    UndeliveredError,
)
from _sketchcast_node.delivery.reports import reach
from _sketchcast_node.protocol.manifest import Manifest, Stamp
from _sketchcast_node.schema import Standing, Wait

# A new version waits this long for one that another publisher is waiting on, then overtakes it.
_PATIENCE = 5.0
_LATE_REPORTS = 2.0  # seconds to wait for relays' byte counts once the terminals are done
_FEW = 64  # with more terminals, reports are looked through on ticks and not as each one comes
_MOST_NAMED = 12  # nodes in a message


class TerminalView(NamedTuple):
    standing: Standing
    percent: int
    error: str


@dataclass
class _Publisher:
    """Somebody who waits for an outcome."""

    ticket: int
    wait: Wait
    timeout: float
    came_at: float
    is_present: bool = True
    stored_at: float | None = None  # when all the terminals that it waits for had the version


class Source:
    def __init__(self, dataset: Dataset, context: Context) -> None:
        self._dataset, self._context = dataset, context
        self._queue: deque[tuple[_Publisher, Publication]] = deque()
        self._installing: _Publisher | None = None
        self._publisher: _Publisher | None = None  # of the newest version, until it is answered
        self._has_published = False  # since the source started
        self._history: deque[Rows] = deque(maxlen=HISTORY)
        self._last_heads: dict[str, tuple[str, ...]] = {}  # as reported for earlier versions
        self._paused_until = self._reviewed_at = 0.0

    # Events

    def publish(self, ticket: int, publication: Publication) -> None:
        publisher = _Publisher(ticket, publication.wait, publication.timeout, self._context.now)
        self._queue.append((publisher, publication))

    def abandon(self, ticket: int) -> None:
        for publisher in (*(entry[0] for entry in self._queue), self._installing, self._publisher):
            if publisher and publisher.ticket == ticket:
                publisher.is_present = False

    def finish(self, work: Install | Relabel, result: object) -> None:
        manifest, publisher, self._installing = work.manifest, self._installing, None
        if isinstance(result, Exception):
            self._paused_until = self._context.now + _PATIENCE
            if publisher:
                self._refuse(publisher, result)
            return
        name, version = manifest.name, manifest.stamp.version
        if publisher:
            overtaken = f"another publisher's version {version} of {name!r} overtook this one"
            self._conclude(UndeliveredError(overtaken))
            self._publisher, self._has_published = publisher, True
        self._last_heads = self._heads
        self._dataset.adopt(manifest)
        verb = "published" if publisher else "renumbered, as a node held a higher number"
        verb = "removes it" if publisher and manifest.kind == "removed" else verb
        self._context.effects.append(Note(f"{name!r} version {version} {verb}"))

    # State

    @property
    def is_idle(self) -> bool:
        return not (self._queue or self._installing or self._publisher or self._is_outranked)

    @property
    def terminals(self) -> dict[str, TerminalView]:
        setup, of = self._context.setup, self._dataset.upstream.reports.of
        heads, views = self._heads, {}
        reached = reach(setup.name, heads)
        is_known = reached <= heads.keys()  # else any terminal may hang below a silent node
        for name in policy.terminals_of(setup, self._dataset.name):
            report = of.get(name)
            if report and report.stored:
                views[name] = TerminalView("stored", 100, "")
                continue
            percent, error = (min(report.percent, 99), report.error) if report else (0, "")
            if is_known and name not in reached:
                views[name] = TerminalView("offline", percent, error)
            else:
                views[name] = TerminalView("failed" if error else "behind", percent, error)
        return views

    @property
    def _heads(self) -> dict[str, tuple[str, ...]]:
        reports = self._dataset.upstream.reports.of
        heads = self._last_heads | {node: report.heads for node, report in reports.items()}
        return heads | {self._context.setup.name: self._dataset.downstream.heads}

    @property
    def _is_outranked(self) -> bool:
        """Some node refuses this version for its number, although it is the newer one.

        That is so after the source's folder was wiped. A folder that was restored from a backup
        is another case: its version is old, and must not win until something is published.
        """
        manifest, floor = self._dataset.manifest, self._dataset.floor
        if manifest is None or manifest.stamp.reaches(floor):
            return False
        return self._has_published or floor.era < manifest.stamp.era

    # Numbering

    def advance(self) -> None:
        """Call before the dataset is pumped, so that a new version goes ahead of other work."""
        context, dataset = self._context, self._dataset
        while dataset.name not in context.busy_since and self._queue:
            publisher, publication = self._queue[0]
            is_awaited = self._publisher and self._publisher.is_present
            if is_awaited and context.now <= publisher.came_at + _PATIENCE:
                break
            self._queue.popleft()
            try:
                manifest = self._describe(publication)
            except (PreconditionError, ConflictError) as error:
                self._refuse(publisher, error)
                continue
            self._installing = publisher
            context.start(Task(Install(self._signed(manifest), publication.upload), dataset.name))
        is_free = dataset.name not in context.busy_since and context.now >= self._paused_until
        if is_free and dataset.manifest and not self._queue and self._is_outranked:
            manifest = dataset.manifest._replace(stamp=self._next_stamp())
            context.start(Task(Relabel(self._signed(manifest)), dataset.name))

    def _describe(self, publication: Publication) -> Manifest:
        name, last = self._dataset.name, self._dataset.manifest
        present = last if last and last.kind != "removed" else None
        if publication.admits and not publication.admits(present):
            state = f"at version {present.stamp.version}" if present else "not published"
            raise PreconditionError(f"{name!r} is {state}, which the request's condition rules out")
        self._learn()
        content = publication.kind, publication.digest
        manifest = Manifest(
            name,
            self._next_stamp(),
            publication.size,
            publication.digest,
            unchanged=last is not None and (last.kind, last.digest) == content,
            kind=publication.kind,
            mode=publication.mode,
        )
        return policy.with_terms(self._context.setup, manifest, publication, self._history)

    def _next_stamp(self) -> Stamp:
        stamp = self._dataset.floor.join(Stamp(self._context.setup.era, 0))
        if self._dataset.manifest:
            stamp = stamp.join(self._dataset.manifest.stamp)
        return stamp._replace(version=stamp.version + 1)

    def _signed(self, manifest: Manifest) -> Manifest:
        notary = self._context.setup.notary
        return manifest._replace(signature=notary.sign(manifest.statement) if notary else b"")

    def _learn(self) -> None:
        """Remember what the last version cost the terminal that was nearest to it."""
        last, reports = self._dataset.manifest, self._dataset.upstream.reports.of
        stored = [report for report in reports.values() if report.stored]
        if last and stored and not last.unchanged:
            if needs := [report.needed for report in stored if report.needed]:
                self._history.append(min(needs))
            else:
                self._history.clear()

    # Answering the publisher

    def review(self) -> bool:
        """Tell the publisher if the version has arrived or cannot. Returns whether it did."""
        publisher, setup, now = self._publisher, self._context.setup, self._context.now
        reports = self._dataset.upstream.reports
        if publisher is None:
            return False
        is_hopeless = _FEW < len(setup.terminals) > reports.stored and publisher.wait != "none"
        if is_hopeless and now == self._reviewed_at:
            return False
        self._reviewed_at, of = now, reports.of
        heads = {node: report.heads for node, report in of.items()}
        heads[setup.name] = self._dataset.downstream.heads
        reached = reach(setup.name, heads)
        is_known = reached <= of.keys()
        missing = [
            terminal
            for terminal in policy.terminals_of(setup, self._dataset.name)
            if not (terminal in of and of[terminal].stored)
            and (publisher.wait == "all" or terminal in reached or not is_known)
        ]
        if publisher.wait == "none":
            self._conclude(None)
        elif not missing:
            publisher.stored_at = now if publisher.stored_at is None else publisher.stored_at
            is_counted = is_known and all(of[node].done for node in reached)
            if is_counted or now - publisher.stored_at > _LATE_REPORTS:
                self._conclude(None)
        elif self._are_blocked(missing, heads, reached):
            self._give_up(missing, "")
        elif now - reports.progress_at > publisher.timeout:
            self._give_up(missing, f"no progress for {publisher.timeout:g} s")
        return self._publisher is None

    def _are_blocked(
        self, missing: list[str], heads: dict[str, tuple[str, ...]], reached: set[str]
    ) -> bool:
        """Whether each of them has failed, or can be reached only through nodes that have."""
        source, of = self._context.setup.name, self._dataset.upstream.reports.of
        failed = {node for node, report in of.items() if report.error}
        if not failed or source in failed or failed.issuperset(missing):
            return bool(failed)
        healthy = reach(source, heads, lambda node: node not in failed) - failed
        may_be_behind_failures = reached.issuperset(missing) or not reached <= of.keys()
        return healthy <= of.keys() and healthy.isdisjoint(missing) and may_be_behind_failures

    def _give_up(self, missing: list[str], cause: str) -> None:
        manifest, of = self._dataset.manifest, self._dataset.upstream.reports.of
        assert manifest
        down = {peer for report in of.values() for peer in report.down}
        down -= {node for node, report in of.items() if report.stored}
        errors = [f"node {node}: {report.error}" for node, report in of.items() if report.error]
        causes = [_some(errors, "; "), f"cannot reach {_some(sorted(down))}" if down else "", cause]
        what = "the removal" if manifest.kind == "removed" else f"version {manifest.stamp.version}"
        self._conclude(
            UndeliveredError(
                f"{what} of {manifest.name!r} has not reached {_some(missing)}"
                f" ({'; '.join(filter(None, causes))})."
                " Any other terminal has it, and the rest will get it once the fault is mended"
            )
        )

    def _conclude(self, error: Exception | None) -> None:
        if publisher := self._publisher:
            links = tuple(
                LinkUse(each.tail, head, each.bytes, "whole" if each.whole else "sketch", each.way)
                for head, report in sorted(self._dataset.upstream.reports.of.items())
                for each in report.carried
            )
            standings = {name: view.standing for name, view in self.terminals.items()}
            outcome = Outcome(self._dataset.manifest, standings, links, error)
            self._context.effects.append(Conclusion(publisher.ticket, outcome))
            self._publisher = None

    def _refuse(self, publisher: _Publisher, error: Exception) -> None:
        self._context.effects.append(Conclusion(publisher.ticket, Outcome(error=error)))


def _some(items: list[str], separator: str = ", ") -> str:
    more = [f"and {len(items) - _MOST_NAMED} more"] if len(items) > _MOST_NAMED else []
    return separator.join([*items[:_MOST_NAMED], *more])
