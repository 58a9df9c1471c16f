"""One version of a file at one node: when to transfer it, and how to go on after a setback."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

from _sketchcast_node.coding.forms import Form, Rows
from _sketchcast_node.delivery.context import Context
from _sketchcast_node.delivery.downstream import Downstream, Filled
from _sketchcast_node.delivery.keeper import Phase
from _sketchcast_node.delivery.ports import Job, Note
from _sketchcast_node.delivery.setbacks import Setbacks
from _sketchcast_node.delivery.steps import Steps
from _sketchcast_node.delivery.transfer import Transfer
from _sketchcast_node.errors import SketchcastError, describe
from _sketchcast_node.protocol.manifest import WHOLE, Manifest, Part
from _sketchcast_node.protocol.messages import Packet, Span, Wish


class Version:
    """`after` is called when a packet has been made. `is_news` is false for a stored version."""

    def __init__(
        self,
        manifest: Manifest,
        context: Context,
        downstream: Downstream,
        steps: Steps,
        after: Callable[[], None],
        *,
        is_news: bool,
    ) -> None:
        self.manifest, self.tag = manifest, manifest.tag
        self._context, self._downstream = context, downstream
        self._steps, self._after = steps, after
        self.setbacks = Setbacks()
        self.transfer: Transfer | None = None
        self.is_due = True  # a transfer is called for, whatever the out-neighbours want
        self.needed: Rows | None = None  # the cheapest rows that would have decoded it
        self._is_news = is_news  # so its budget is a good first guess
        self._serial = -1
        self._spans: tuple[Span, ...] = ()

    # Events

    def accept(self, tail: str, packet: Packet) -> None:
        if self.transfer and packet.serial == self._serial:
            self.transfer.intake.accept(tail, packet)
        elif self._serial < 0:
            self._serial = 0  # part of the push is lost, so the transfer must not count on it

    def refeed(self) -> None:
        """The in-links have changed: keep the rows that are here, and ask again for the rest."""
        self._serial += 1
        if self.transfer:
            self.transfer.restart_intake()

    def restart(self) -> None:
        """Drop the transfer, and begin again by looking at the copy."""
        self.transfer, self.is_due, self._spans = None, True, ()
        self._context.fetching.discard((self.manifest.name, self.tag))

    # State

    @property
    def wish(self) -> Wish:
        return Wish(self.tag, max(0, self._serial), self._spans)

    @property
    def is_held(self) -> bool:
        """The node's copy was verified to be this version."""
        held = self._context.shelf.held(self.manifest.name)
        return held is not None and held.tag == self.tag

    @property
    def is_incomplete(self) -> bool:
        """A transfer is under way, and the node does not have the whole frame."""
        return self.transfer is not None and self.transfer.keeper.phase != Phase.HOLD

    @property
    def is_arriving(self) -> bool:
        """This terminal's own copy is on its way to this version."""
        return self._context.setup.is_terminal and self.is_incomplete

    @property
    def is_wanted(self) -> bool:
        """A transfer is under way that a terminal, here or below, is waiting for."""
        serves = self.transfer is not None and not self._downstream.is_done(self.tag)
        return serves or self.is_arriving

    def may_outlast(self, newer: Manifest) -> bool:
        """Whether the transfer can go on beside a newer version, and is no detour to it."""
        setup = self._context.setup
        if self.transfer and self.is_arriving:
            held = self._context.shelf.held(newer.name)
            missing = self.manifest.layout.blocks - self.transfer.have.get(WHOLE, 0)
            is_long = WHOLE in self.transfer.wants and missing > newer.layout.blocks
            return not is_long and not (held and held.digest == newer.digest)
        return self.is_wanted and not (setup.is_source and self.is_incomplete)

    # Acting

    def pump(self, *, may_open: bool) -> None:
        context, demand = self._context, self._downstream.demand(self.tag)
        is_able = context.wiring.basis is not None and context.now >= self.setbacks.paused_until
        if self.transfer is None and (self.is_due or demand) and may_open and is_able:
            self._open()
        if self.transfer:
            self._work(self.transfer, demand)
        self._spans, key = (), (self.manifest.name, self.tag)
        if (transfer := self.transfer) and transfer.wants:
            context.fetching.add(key)
            window = context.setup.window // len(context.fetching)
            self._spans = transfer.intake.spans(transfer.wants, window)
            if job := transfer.next_write():
                self._start(job, transfer, exclusive=False)
        else:
            context.fetching.discard(key)
        if transfer:
            self._downstream.serve(self.tag, transfer, partial(self._served, transfer))

    def _open(self) -> None:
        context, manifest = self._context, self.manifest
        opening = manifest.opening(Form.SKETCH) if self._is_news else {}
        if self.setbacks.mismatches:
            # Some regular changes are invisible to a short sketch, but none to the full thin forms.
            thin = (
                (Form.SAMPLE,) if context.setup.scheme == "paper" else (Form.SAMPLE, Form.LOCATOR)
            )
            parts = product(thin, range(manifest.layout.segments))
            opening = {part: manifest.most_rows(part) for part in parts}
        duty = self.setbacks.duty(context)
        self.transfer = Transfer(
            context.setup, context.wiring, context.shelf, manifest, duty, opening
        )
        self._serial += 1
        self.is_due = self._is_news = False

    def _work(self, transfer: Transfer, demand: dict[Part, int]) -> None:
        if self._steps.is_busy:
            transfer.revise_wants(demand, busy=True)
            return
        served = self._downstream.is_done(self.tag)
        job = transfer.next_work(demand)
        if not job and served and transfer.catch_up():
            job = transfer.next_work(demand)
        if job:
            self._start(job, transfer, exclusive=True)
        elif self._context.setup.is_source and transfer.keeper.phase == Phase.FETCH:
            self._fail(SketchcastError("its copy is damaged or gone; publish the file again"))
        elif served and transfer.settled and not demand:
            self.transfer, self.setbacks.error = None, ""
            if transfer.keeper.phase == Phase.HOLD:
                self.setbacks.shunned_until = 0

    def _served(self, transfer: Transfer, result: Filled) -> None:
        if isinstance(result, Exception) and transfer is self.transfer:
            self._fail(result)
        self._after()

    def _start(self, job: Job, owner: Transfer, *, exclusive: bool) -> None:
        self._steps.start(replace(job, done=partial(self._ended, job, owner)), exclusive=exclusive)

    def _ended(self, job: Job, owner: Transfer, result: Any) -> None:
        if owner is not self.transfer:
            return  # it was dropped meanwhile
        if isinstance(result, Exception):
            self._fail(result)
            return
        job.done(result)
        self.needed = owner.keeper.needed or self.needed
        if owner.keeper.mismatch:
            self._mismatch()
        elif job.label == "commit" and self.is_held:
            self._note("stored" if self._context.setup.is_terminal else "cached")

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
        duty = self.setbacks.duty(self._context)
        if self._context.setup.is_relay and (duty.keeps or duty.discards):
            self.setbacks.cache_failed = True
            self._note(f"goes on without the cache: {error}", warn=True)
        else:
            if error != self.setbacks.error:
                self._note(f"failed: {error}", warn=True)
            self.setbacks.fail(error, self._context.now)
        self.restart()

    def _note(self, text: str, *, warn: bool = False) -> None:
        line = f"{self.manifest.name!r} version {self.manifest.stamp.version} {text}"
        self._context.effects.append(Note(line, warn))
