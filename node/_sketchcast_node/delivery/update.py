"""One version of a name at one node, from its manifest until nobody wants more of it.

`_NEXT` holds every step of that life. From DECIDE to HOLD the version is *open*: its rows and
answers pass through the node, whatever that does about its own copy. A setback in any phase closes
it and leads back to DUE.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from _sketchcast_node.alignment.dialogue import BadAnswerError, Question, Verdict
from _sketchcast_node.coding.forms import Form, Rows
from _sketchcast_node.coding.layout import BLOCK_BYTES
from _sketchcast_node.delivery import effects as do
from _sketchcast_node.delivery import policy
from _sketchcast_node.delivery.context import Context
from _sketchcast_node.delivery.decoding import Decoding
from _sketchcast_node.delivery.downstream import Downstream
from _sketchcast_node.delivery.exchange import DisagreementError, Slot
from _sketchcast_node.delivery.passage import Passage, Supply
from _sketchcast_node.delivery.policy import Approach, Duty
from _sketchcast_node.delivery.ports import Decoded, Short
from _sketchcast_node.delivery.setbacks import Setbacks
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.protocol.manifest import WHOLE, Manifest, Part, merged
from _sketchcast_node.protocol.messages import Answer, Packet, Query, Wish
from _sketchcast_node.schema import Way


class Phase(Enum):
    DUE = auto()  # waits for its turn, for the network code, or out a pause
    DECIDE = auto()  # waits until no other work runs on the copy
    DISCARD = auto()  # deletes a cache that must not be used
    INSPECT = auto()  # hashes the copy, which may be this version already
    ALIGN = auto()  # asks questions, and builds the version from the answers
    DECODE = auto()  # decodes sketch rows against the copy
    FETCH = auto()  # takes whole blocks, or only passes on what others want
    COMMIT = auto()  # checks the digest, and puts the version in place
    HOLD = auto()  # has the complete version, and serves it
    REST = auto()  # nobody wants anything of it


class Event(Enum):
    OPENED = auto()
    UNFIT = auto()  # the cache is switched off, or under suspicion
    LOOKS_ALIKE = auto()
    BUILT = auto()  # all of the version is here, and is to be stored
    PASSED = auto()  # all of it is here, at a node that does not store it
    VERIFIED = auto()
    SERVED = auto()  # neither this node nor any below it asks for more


_APPROACHES: dict[Event | Approach, Phase] = {
    Approach.QUESTIONS: Phase.ALIGN,
    Approach.SKETCH: Phase.DECODE,
    Approach.BLOCKS: Phase.FETCH,
}
_NEXT: dict[Phase, dict[Event | Approach, Phase]] = {
    Phase.DUE: {Event.OPENED: Phase.DECIDE},
    Phase.DECIDE: {Event.UNFIT: Phase.DISCARD, Event.LOOKS_ALIKE: Phase.INSPECT, **_APPROACHES},
    Phase.DISCARD: {Approach.BLOCKS: Phase.FETCH},
    Phase.INSPECT: {Event.VERIFIED: Phase.HOLD, **_APPROACHES},
    Phase.ALIGN: {Event.BUILT: Phase.COMMIT, Approach.SKETCH: Phase.DECODE},
    Phase.DECODE: {Event.BUILT: Phase.COMMIT, Event.SERVED: Phase.REST, **_APPROACHES},
    Phase.FETCH: {Event.BUILT: Phase.COMMIT, Event.PASSED: Phase.HOLD, Event.SERVED: Phase.REST},
    Phase.COMMIT: {Event.VERIFIED: Phase.HOLD},
    Phase.HOLD: {Event.SERVED: Phase.REST},
    Phase.REST: {Event.OPENED: Phase.DECIDE},
}

_ASK_BYTES = 16 << 20  # of answers in memory at once


@dataclass
class _Try:
    """What is known while the version is open."""

    passage: Passage
    duty: Duty
    first_rows: dict[Part, int]
    has_base: bool = False  # there is an old copy, and the node may use it
    may_sketch: bool = True  # no dialogue has yet weighed the sketch against alignment
    decoding: Decoding | None = None  # in DECODE
    # In ALIGN: the open questions, None before the first, and the bytes that answers stood for.
    questions: tuple[Question, ...] | None = None
    answered: int = 0
    way: Way = "unchanged"


class Update:
    """`is_news` is false for a version that the node had stored before it started."""

    def __init__(
        self, manifest: Manifest, context: Context, downstream: Downstream, *, is_news: bool
    ) -> None:
        self.manifest, self.tag = manifest, manifest.tag
        self._context, self._downstream = context, downstream
        self.phase = Phase.DUE
        self._try: _Try | None = None
        self._is_news = is_news  # so its budget is a good first guess
        self._serial = -1
        self.way: Way | None = "unchanged" if is_news else None  # by which the copy got here
        self.needed: Rows | None = None  # the cheapest rows, if a sketch was the cheapest way
        self.setbacks = Setbacks(context)

    # Events

    def hear_packet(self, tail: str, packet: Packet) -> None:
        if self._try and packet.serial == self._serial:
            self._try.passage.transfer.accept(tail, packet)
        elif self._serial < 0:
            self._serial = 0  # part of the push is lost, so the transfer must not count on it

    def hear_answer(self, tail: str, answer: Answer) -> Slot | None:
        try:
            return self._try.passage.exchange.accept(tail, answer) if self._try else None
        except DisagreementError:
            self._set_back(self.setbacks.disagreement())
            return None

    def hear_retry(self, retry: int) -> None:
        if self.setbacks.hear_retry(retry, self.duty):
            self.restart()

    def refeed(self) -> None:
        """The feeds have changed: keep the rows that are here, and ask again for the rest."""
        self._serial += 1
        if self._try:
            self._try.passage.refeed()

    def restart(self) -> None:
        """Begin again by looking at the copy."""
        self._close()
        self.phase = Phase.DUE

    def finish(self, result: do.Result) -> None:
        work, value, now = result.task.work, result.value, self._try
        if now is None or now.passage.workspace != result.task.workspace:
            return  # it was closed meanwhile
        if isinstance(value, BadAnswerError):
            self._set_back(self.setbacks.mismatch(self.duty))
        elif isinstance(value, Exception):
            self._set_back(self.setbacks.fail(value, self.duty))
        else:
            self._worked(now, work, value)

    # State

    @property
    def duty(self) -> Duty:
        return policy.duty(self._context, self.manifest, self.setbacks.trouble)

    @property
    def wish(self) -> Wish:
        return Wish(self.tag, max(0, self._serial), self._try.passage.spans if self._try else ())

    @property
    def is_open(self) -> bool:
        return self._try is not None

    @property
    def is_held(self) -> bool:
        """The node's copy was verified to be this version."""
        held = self._context.shelf.held(self.manifest.name)
        return held is not None and held.tag == self.tag

    @property
    def is_incomplete(self) -> bool:
        return self.is_open and self.phase != Phase.HOLD

    @property
    def is_arriving(self) -> bool:
        """This terminal's own copy is on its way to this version."""
        return self._try is not None and self._try.duty.owes and self.is_incomplete

    @property
    def is_wanted(self) -> bool:
        """A terminal, here or below, is waiting for this open version."""
        return self.is_arriving or (self.is_open and not self._downstream.is_done(self.tag))

    @property
    def may_need_feeds(self) -> bool:
        """Even a relay that holds all its stripes has to pass questions on."""
        if self._try is None or self.is_incomplete:
            return self.is_open
        return not self._try.duty.answers and policy.aligns(self._context.setup, self.manifest)

    @property
    def is_waiting(self) -> bool:
        return self._try is not None and self._try.passage.is_waiting

    @property
    def percent(self) -> int:
        if self._try and self.phase == Phase.ALIGN:
            return min(99, 100 * self._try.answered // max(1, self.manifest.size))
        return self._try.passage.transfer.percent if self._try else 0

    def may_outlast(self, newer: Manifest) -> bool:
        """Whether this can go on beside a newer version, and is no detour to it."""
        if newer.kind == "removed":
            return False
        if self._try and self.is_arriving:
            held, now = self._context.shelf.held(newer.name), self._try
            got = now.answered + now.passage.transfer.have.get(WHOLE, 0) * BLOCK_BYTES
            is_long = now.way in ("whole", "compressed") and self.manifest.size - got > newer.size
            return not is_long and not (held and held.digest == newer.digest)
        return self.is_wanted and not (self._context.setup.is_source and self.is_incomplete)

    def take_queries(self, tail: str) -> list[Query]:
        return list(self._try.passage.exchange.take_queries(tail)) if self._try else []

    # Acting

    def pump(self, *, may_open: bool) -> None:
        context, downstream = self._context, self._downstream
        demand, questions = downstream.demand(self.tag), downstream.questions(self.tag)
        is_called_for = self.phase == Phase.DUE or demand or questions
        is_able = context.wiring.basis is not None and context.now >= self.setbacks.paused_until
        if not self._try and is_called_for and may_open and is_able:
            self._open()
        if self._try and self.manifest.name not in context.busy_since:
            self._advance(self._try, demand, is_asked=bool(demand or questions))
        if now := self._try:
            now.passage.transfer.wants = self._wants(now, demand)
            own = dict.fromkeys(now.questions or (), not now.has_base)
            now.passage.pump(own | questions, self._supply(now))

    def _go(self, event: Event | Approach) -> None:
        self.phase = _NEXT[self.phase][event]

    def _open(self) -> None:
        context, manifest, trouble = self._context, self.manifest, self.setbacks.trouble
        self._try = _Try(
            Passage(context, manifest, self._downstream),
            self.duty,
            policy.first_rows(context.setup, manifest, trouble, is_news=self._is_news),
            may_sketch=trouble.mismatches < 2,
        )
        self._serial += 1
        self._is_news = False
        self._go(Event.OPENED)

    def _close(self) -> None:
        if self._try:
            self._try.passage.close()
            self._try = None

    def _advance(self, now: _Try, demand: dict[Part, int], *, is_asked: bool) -> None:
        """Start the next work on the copy, or come to rest."""
        is_served = self._downstream.is_done(self.tag)
        work = self._next_work(now, demand)
        if work is None and is_served and self._catch_up(now):
            work = self._next_work(now, demand)
        if work is not None:
            now.passage.start(work)
        elif self._context.setup.is_source and self.phase == Phase.FETCH:
            gone = SketchcastError("its copy is damaged or gone; publish the file again")
            self._set_back(self.setbacks.fail(gone, now.duty))
        elif is_served and not is_asked and self._is_settled(now, demand):
            self.setbacks.succeed(holds=self.phase == Phase.HOLD)
            self._go(Event.SERVED)
            self._close()

    def _is_settled(self, now: _Try, demand: dict[Part, int]) -> bool:
        """Nothing is left to do for the node's own sake."""
        may_rest = Event.SERVED in _NEXT[self.phase]
        return may_rest and (self.phase == Phase.HOLD or not self._is_eager(now, demand))

    def _next_work(self, now: _Try, demand: dict[Part, int]) -> do.CopyWork | None:
        have, blocks = now.passage.transfer.have, self.manifest.most_rows(WHOLE)
        if self.phase == Phase.DECIDE:
            self._decide(now)
        is_fetched = self.phase == Phase.FETCH and have.get(WHOLE, 0) == blocks
        if is_fetched and self.manifest.kind != "folder":
            self._go(Event.BUILT if now.duty.keeps else Event.PASSED)
        match self.phase:
            case Phase.DISCARD:
                return do.Discard()
            case Phase.INSPECT:
                return do.Inspect()
            case Phase.ALIGN:
                return self._next_ask(now)
            case Phase.DECODE if now.decoding:
                now.passage.transfer.wants = self._wants(now, demand)  # which `coming` follows
                eager = self._is_eager(now, demand)
                return now.decoding.next_work(have, now.passage.transfer.coming, eager=eager)
            case Phase.COMMIT:
                return do.Commit()
            case Phase.HOLD:
                have[WHOLE] = blocks
                lacking = (
                    do.Derive(part, n) for part, n in demand.items() if n > have.get(part, 0)
                )
                return next(lacking, None)
        return None

    def _decide(self, now: _Try) -> None:
        if now.duty.discards and self._context.shelf.has_copy(self.manifest.name):
            self._go(Event.UNFIT)
        elif policy.should_inspect(self._context, self.manifest, now.duty):
            self._go(Event.LOOKS_ALIKE)
        else:
            self._set_out(now)

    def _set_out(self, now: _Try, *, has_copy: bool = True) -> None:
        context, manifest = self._context, self.manifest
        has_copy = has_copy and context.shelf.has_copy(manifest.name, context.wiring.basis)
        now.has_base = now.duty.uses_copy and has_copy
        approach = policy.first_approach(
            context, manifest, now.duty, now.first_rows, has_base=now.has_base
        )
        self._take(now, approach)

    def _take(self, now: _Try, approach: Approach) -> None:
        self._go(approach)
        now.decoding = (
            Decoding(self.manifest, now.first_rows) if approach == Approach.SKETCH else None
        )
        now.questions, now.answered = None, 0
        if approach == Approach.QUESTIONS:
            now.way = "aligned" if now.has_base else "compressed"
        else:
            now.way = "sketch" if approach == Approach.SKETCH else "whole"

    def _next_ask(self, now: _Try) -> do.Ask | None:
        answers, room = {}, _ASK_BYTES
        for question in now.questions or ():
            if (slot := now.passage.exchange.slots.get(question)) and slot.is_complete and room > 0:
                answers[question], room = slot.number, room - (slot.size or 0)
        if now.questions is not None and not answers:
            return None
        return do.Ask(
            answers, self.setbacks.trouble.mismatches, now.has_base, now.has_base and now.may_sketch
        )

    def _catch_up(self, now: _Try) -> bool:
        """Let a cache that nothing has passed ask for its own rows. True if that starts now.

        If questions have passed, the version went by alignment, and the cache lapses.
        """
        decoding = now.decoding if self.phase == Phase.DECODE else None
        if not decoding or decoding.is_catching_up or self.manifest.unchanged:
            return False
        decoding.is_catching_up = not (now.passage.transfer.have or now.passage.exchange.was_used)
        return decoding.is_catching_up

    def _is_eager(self, now: _Try, demand: dict[Part, int]) -> bool:
        is_worth_it = now.decoding is not None and now.decoding.is_worth_asking
        return is_worth_it or policy.is_eager(self._context.setup, now.duty, demand)

    def _wants(self, now: _Try, demand: dict[Part, int]) -> dict[Part, int]:
        """The rows to ask of the feeds, given what the out-neighbours want."""
        if self.phase == Phase.FETCH:
            return self.manifest.opening(Form.WHOLE) if self._is_eager(now, demand) else demand
        if self.phase not in (Phase.ALIGN, Phase.DECODE):
            return {}
        if self.phase == Phase.DECODE and self.manifest.name in self._context.busy_since:
            # If the work under way succeeds, the demand is met here.
            return now.passage.transfer.wants
        sketches = {part: rows for part, rows in demand.items() if part != WHOLE}
        own = now.decoding.wants if now.decoding and self._is_eager(now, demand) else {}
        return merged(sketches, own)

    def _supply(self, now: _Try) -> Supply:
        if not now.duty.answers or self.phase in (Phase.ALIGN, Phase.DECODE, Phase.FETCH):
            return Supply.FEEDS
        return Supply.COPY if self.phase == Phase.HOLD else Supply.LATER

    # Results

    def _worked(self, now: _Try, work: do.Work, value: Any) -> None:
        match work:
            case do.Discard():
                self._take(now, Approach.BLOCKS)
            case do.Inspect() if value:
                self._go(Event.VERIFIED)
            case do.Inspect():
                self._set_out(now)
            case do.Ask():
                self._asked(now, work, value)
            case do.Prepare() if value and now.decoding:
                now.decoding.is_prepared = True
            case do.Prepare():
                self._set_out(now, has_copy=False)
            case do.Decode():
                self._decoded(now, work, value)
            case do.Commit() if value:
                self._committed(now)
            case do.Commit():
                self._set_back(self.setbacks.mismatch(now.duty))
            case _:
                now.passage.finish(work, value)

    def _asked(self, now: _Try, ask: do.Ask, outcome: tuple[Question, ...] | Verdict) -> None:
        now.answered += sum(question.most for question in ask.answers)
        now.questions = () if isinstance(outcome, Verdict) else outcome
        if outcome == Verdict.SKETCH:
            # The dialogue has sized the change, so the first attempt names better rows than these.
            now.may_sketch = False
            now.first_rows = now.first_rows if self.setbacks.trouble.mismatches else {}
            self._take(now, Approach.SKETCH)
        elif outcome == Verdict.COMPLETE:
            self._go(Event.BUILT)

    def _decoded(self, now: _Try, attempt: do.Decode, outcome: Decoded | Short | None) -> None:
        """A terminal whose pushed rows tell it nothing looks for a shift before it buys more."""
        assert now.decoding
        may_ask = policy.may_ask(self._context.setup, self.manifest, now.duty)
        is_blind = isinstance(outcome, Short) and not outcome.has_clue
        if outcome is None:
            now.may_sketch = False
            self._take(now, Approach.QUESTIONS if may_ask else Approach.BLOCKS)
        elif is_blind and may_ask and now.may_sketch:
            self._take(now, Approach.QUESTIONS)
        else:
            now.decoding.decoded(attempt, outcome)
            if now.decoding.is_complete:
                self._go(Event.BUILT)

    def _committed(self, now: _Try) -> None:
        self._go(Event.VERIFIED)
        self.way, self.needed = now.way, now.decoding.needed if now.decoding else None
        if self.manifest.kind == "removed":
            self._note("removes it")
        elif self.is_held:
            self._note(f"{'stored' if now.duty.owes else 'cached'} ({now.way})")

    def _set_back(self, news: str) -> None:
        if news:
            self._note(news, warn=True)
        self.restart()

    def _note(self, text: str, *, warn: bool = False) -> None:
        line = f"{self.manifest.name!r} version {self.manifest.stamp.version} {text}"
        self._context.effects.append(do.Note(line, warn))
