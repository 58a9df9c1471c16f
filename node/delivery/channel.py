"""One named file at one node: which version is the newest, and when to transfer it.

Every event only records what has happened, then calls `pump`, which works out afresh what to do.
"""

from collections import deque
from dataclasses import replace
from functools import partial, reduce
from itertools import product
from typing import Any

from sketchcast._node.coding.forms import Form, Rows
from sketchcast._node.delivery.context import Context
from sketchcast._node.delivery.downstream import Downstream, Filled
from sketchcast._node.delivery.keeper import Duty, Phase
from sketchcast._node.delivery.manifest import Manifest, Part, Stamp
from sketchcast._node.delivery.messages import Need, Packet, Report, Span
from sketchcast._node.delivery.ports import Job, Note
from sketchcast._node.delivery.setbacks import Setbacks
from sketchcast._node.delivery.transfer import Transfer
from sketchcast._node.delivery.upstream import Upstream
from sketchcast._node.errors import SketchcastError, describe

_BEAT_SECONDS = 1.0


class Channel:
    def __init__(self, name: str, context: Context) -> None:
        self.name, self._context = name, context
        self.manifest: Manifest | None = None
        self._tag = 0
        self._downstream = Downstream(context)
        self.urgent: deque[Job] = deque()  # the source's own steps; they go before a transfer's
        # At most one step on the node's copy runs at a time, also across versions.
        self._working_since: float | None = None
        self._begin_version()

    def _begin_version(self) -> None:
        self.upstream = Upstream(self._context)
        self.setbacks = Setbacks()
        self.transfer: Transfer | None = None
        self._due = False  # a transfer is called for, whatever the out-neighbours want
        self._announced = False  # the version is news, so its budget is a good first guess
        self._serial = -1
        self._clash = Stamp()
        self._needed: Rows | None = None
        self._beat, self._beat_at, self._moved = 0, self._context.now, False

    # Events

    def adopt(self, manifest: Manifest, *, announced: bool = True) -> None:
        self._begin_version()
        self.manifest, self._tag = manifest, manifest.tag
        self._due, self._announced = True, announced
        self._downstream.announce(manifest)

    def hear_manifest(self, tail: str, manifest: Manifest, length: int) -> None:
        mine = self.manifest
        if mine is None or manifest.stamp.follows(mine.stamp):
            self.adopt(manifest)
        elif manifest.tag != self._tag:
            if manifest.stamp.reaches(mine.stamp):  # two versions with one number
                self._clash = mine.stamp._replace(version=mine.stamp.version + 1)
            return
        self.upstream.announced.add(tail)
        self.upstream.meter.count(tail, length, upstream=False)

    def hear_packet(self, tail: str, packet: Packet, length: int) -> None:
        if packet.tag == self._tag:
            self.upstream.meter.count(tail, length, upstream=False)
            self.upstream.meter.note_packet(tail, whole=packet.form == Form.WHOLE)
            if self.transfer and packet.serial == self._serial:
                self.transfer.intake.accept(tail, packet)
            elif self._serial < 0:
                self._serial = 0  # part of the push is lost, so the transfer must not count on it

    def hear_need(self, head: str, need: Need) -> None:
        self._downstream.hear(head, need)
        if need.tag == self._tag and need.retry > self.setbacks.retry:
            self.setbacks.retry = need.retry
            self.restart()

    def hear_report(self, report: Report) -> None:
        if report.tag == self._tag:
            self.upstream.reports.add(report, self._context.now)

    def connect(self, peer: str) -> None:
        if peer in self._context.setup.stripes:
            self._downstream.connect(peer)
        elif peer in self._context.wiring.feeds:
            self.refeed()

    def disconnect(self, peer: str) -> None:
        self._downstream.disconnect(peer)
        self.upstream.forget(peer)

    def refeed(self) -> None:
        """The in-links have changed: keep the rows that are here, and ask again for the rest."""
        self._serial += 1
        if self.transfer:
            self.transfer.restart_intake()

    def restart(self) -> None:
        """Drop the transfer, and begin again by looking at the copy."""
        self.transfer, self._due = None, self.manifest is not None

    def tick(self) -> None:
        now, since = self._context.now, self._working_since
        if self.manifest and now - self._beat_at >= _BEAT_SECONDS:
            # A step on the copy counts as progress for as long as a slow disk could need.
            working = since is not None and now - since < 30 + self.manifest.size / 10e6
            if self.transfer and (self._moved or working) and not self.setbacks.error:
                self._beat += 1
            self._beat_at, self._moved = now, False

    # State

    @property
    def is_idle(self) -> bool:
        return not (self.transfer or self._due or self.urgent or self._working_since is not None)

    @property
    def floor(self) -> Stamp:
        """This node's version or, if nodes here or below refuse that, what they would take."""
        own = self.manifest.stamp if self.manifest else Stamp()
        floors = [self._clash, *self._downstream.floors]
        return reduce(Stamp.join, [floor for floor in floors if not own.reaches(floor)] or [own])

    @property
    def standing(self) -> Form:
        """The form in which this node wants the next version."""
        context, basis = self._context, self._context.wiring.basis
        if self._duty().decodes and context.shelf.has_copy(self.name, basis):
            return Form.SKETCH
        if context.setup.is_terminal or context.setup.scheme == "paper":
            return Form.WHOLE
        return Form.WHOLE if self._downstream.takes_whole else Form.SKETCH

    # Acting

    def pump(self) -> None:
        context = self._context
        if self.urgent and self._working_since is None:
            self._start(self.urgent.popleft(), exclusive=True, owner=None)
        if self.manifest is None:
            self._tell(())
            return
        demand = self._downstream.demand
        may_start = context.wiring.basis is not None and context.now >= self.setbacks.paused_until
        if self.transfer is None and (self._due or demand) and may_start:
            self._open(self.manifest)
        if self.transfer:
            self._work(self.transfer, demand)
        spans: tuple[Span, ...] = ()
        if (transfer := self.transfer) and transfer.wants:
            context.fetching.add(self.name)
            window = context.setup.window // len(context.fetching)
            spans = transfer.intake.spans(transfer.wants, window)
            if job := transfer.next_write():
                self._start(job, exclusive=False, owner=transfer)
        else:
            context.fetching.discard(self.name)
        if transfer:
            self._downstream.serve(transfer, partial(self._served, transfer))
        self._tell(spans)

    def _duty(self) -> Duty:
        context, setbacks = self._context, self.setbacks
        if not context.setup.is_relay:
            decodes = context.caching and setbacks.mismatches < 2 and context.setup.is_terminal
            return Duty(keeps=True, decodes=decodes, discards=False)
        usable = not setbacks.cache_failed
        basis = context.wiring.basis
        fits = basis is not None and len(basis) > 0 and not context.wiring.detour
        keeps = context.caching and usable and fits
        return Duty(keeps, keeps, discards=usable and (not context.caching or setbacks.retry > 0))

    def _open(self, manifest: Manifest) -> None:
        context = self._context
        opening = manifest.opening(Form.SKETCH) if self._announced else {}
        if self.setbacks.mismatches:
            # Some regular changes are invisible to a short sketch, but none to the full thin forms.
            thin = (
                (Form.SAMPLE,) if context.setup.scheme == "paper" else (Form.SAMPLE, Form.LOCATOR)
            )
            parts = product(thin, range(manifest.layout.segments))
            opening = {part: manifest.most_rows(part) for part in parts}
        self.transfer = Transfer(
            context.setup, context.wiring, context.shelf, manifest, self._duty(), opening
        )
        self._serial += 1
        self._due = self._announced = False

    def _work(self, transfer: Transfer, demand: dict[Part, int]) -> None:
        if self._working_since is not None:
            transfer.revise_wants(demand, busy=True)
            return
        served = self._downstream.is_done
        job = transfer.next_work(demand)
        if not job and served and transfer.catch_up():
            job = transfer.next_work(demand)
        if job:
            self._start(job, exclusive=True, owner=transfer)
        elif self._context.setup.is_source and transfer.keeper.phase == Phase.FETCH:
            self._fail(SketchcastError("its copy is damaged or gone; publish the file again"))
        elif served and transfer.settled and not demand:
            self.transfer, self.setbacks.error = None, ""
            if transfer.keeper.phase == Phase.HOLD:
                self.setbacks.shunned_until = 0

    def _served(self, transfer: Transfer, result: Filled) -> None:
        if isinstance(result, Exception) and transfer is self.transfer:
            self._fail(result)
        self.pump()

    def _start(self, job: Job, *, exclusive: bool, owner: Transfer | None) -> None:
        if exclusive:
            self._working_since = self._context.now
        done = partial(self._ended, job, exclusive, owner)
        self._context.effects.append(replace(job, done=done, is_long=exclusive))

    def _ended(self, job: Job, exclusive: bool, owner: Transfer | None, result: Any) -> None:
        if exclusive:
            self._working_since = None
        if owner is None:
            job.done(result)
        elif owner is not self.transfer:
            pass  # it was dropped meanwhile
        elif isinstance(result, Exception):
            self._fail(result)
        else:
            job.done(result)
            self._moved, self._needed = True, owner.keeper.needed or self._needed
            if owner.keeper.mismatch:
                self._mismatch()
            elif job.label == "commit":
                self._note("stored" if self._context.setup.is_terminal else "cached")
        self.pump()

    def _mismatch(self) -> None:
        self.setbacks.mismatches += 1
        self.setbacks.retry += 1
        if self.setbacks.mismatches > 2:
            self._fail(SketchcastError("what arrives keeps failing the digest check"))
        else:
            self._note("failed the digest check; trying again without relay caches", warn=True)
            self.restart()

    def _fail(self, cause: Exception) -> None:
        foreseen = isinstance(cause, OSError | SketchcastError)
        error = describe(cause) if foreseen else f"internal error: {cause!r}"
        duty = self._duty()
        if self._context.setup.is_relay and (duty.keeps or duty.discards):
            self.setbacks.cache_failed = True
            self._note(f"goes on without the cache: {error}", warn=True)
        else:
            if error != self.setbacks.error:
                self._note(f"failed: {error}", warn=True)
            self.setbacks.fail(error, self._context.now)
        self.restart()

    def _tell(self, spans: tuple[Span, ...]) -> None:
        context, setup, standing = self._context, self._context.setup, self.standing
        if self.manifest is None and self.floor == Stamp():
            return
        error = self.setbacks.error
        done = self.transfer is None and (not self._due or bool(error))
        serial, retry = max(0, self._serial), self.setbacks.retry
        self.upstream.tell(
            Need(self.name, self._tag, serial, retry, spans, done, standing, self.floor)
        )
        if self.manifest is None:
            return
        held = context.shelf.held(self.name) if setup.is_terminal else None
        holding = self.transfer is None or self.transfer.keeper.phase == Phase.HOLD
        self.upstream.report(
            Report(
                name=self.name,
                tag=self._tag,
                node=setup.name,
                stored=holding and not self._due and bool(held and held.tag == self._tag),
                done=done,
                beat=self._beat,
                percent=self.transfer.percent if self.transfer else 0,
                error=error,
                needed=self._needed,
                carried=self.upstream.meter.carried(setup.tails, takes_whole=not standing),
                heads=self._downstream.heads,
                down=tuple(p for p in (*setup.tails, *setup.stripes) if p not in context.connected),
            )
        )

    def _note(self, text: str, *, warn: bool = False) -> None:
        assert self.manifest
        line = f"{self.name!r} version {self.manifest.stamp.version} {text}"
        self._context.effects.append(Note(line, warn))
