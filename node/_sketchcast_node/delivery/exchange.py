"""The questions about one version at one node, and their answers.

An answer depends only on the version and the question. So the node gets each once, from its own
copy if it can and else from its feeds, and keeps it for all who ask. An answer travels as rows of
one symbol per stripe, under the same network code as everything else.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from _sketchcast_node.alignment.dialogue import Question
from _sketchcast_node.delivery.context import Context
from _sketchcast_node.delivery.effects import Forget, Respond, WriteAnswer
from _sketchcast_node.delivery.intake import Intake
from _sketchcast_node.errors import ProtocolError
from _sketchcast_node.protocol.manifest import Manifest
from _sketchcast_node.protocol.messages import MAX_OPEN_QUERIES, Answer, Query

# An answer up to this size goes ahead of larger ones. Those are the rounds of a search, whose
# asker would otherwise wait behind a terminal that fetches the whole file.
SMALL_BYTES = 128 << 10
_RESPONDERS = 2  # answers computed at once
_SPARE_BYTES = 64 << 20  # of answers that nobody wants now, beyond the version's size

# The questions that are wanted, the most urgent first, and whether each asker is without a copy.
Wanted = Mapping[Question, bool]


class DisagreementError(Exception):
    """Two feeds sent stripes of different answers, as holders with unlike compressors may."""


@dataclass
class Slot:
    """One answer in the workspace, complete or on its way."""

    number: int  # also the id of its query
    question: Question
    is_bare: bool
    intake: Intake | None  # while it comes from the feeds
    size: int | None = None
    check: int = 0
    rows: int = 0  # that the whole answer has, once its size is known
    have: int = 0  # of those
    asked_of: set[str] = field(default_factory=set)

    @property
    def is_complete(self) -> bool:
        return self.size is not None and self.have == self.rows


class Exchange:
    def __init__(self, context: Context, manifest: Manifest, workspace: int) -> None:
        self._context, self._workspace = context, workspace
        self._tag, self._size = manifest.tag, manifest.size
        self.slots: dict[Question, Slot] = {}  # the oldest first
        self._open: dict[int, Slot] = {}  # those that are not complete, by number
        self._kept_bytes = 0
        self._writing = False
        self.was_used = False

    # Events

    def accept(self, tail: str, answer: Answer) -> Slot | None:
        """Returns the slot that it belongs to, unless that was given up."""
        slot = self._open.get(answer.id)
        if slot is None or slot.intake is None or tail not in slot.asked_of:
            return None
        if answer.size > slot.question.most:
            raise ProtocolError("an answer is longer than its question allows")
        if slot.size is None:
            self._measure(slot, answer.size, answer.check)
        elif (slot.size, slot.check) != (answer.size, answer.check):
            raise DisagreementError
        if answer.size:
            stop = answer.start + slot.intake.rows_in(tail, answer.payload)
            slot.intake.accept(tail, answer.start, stop, answer.payload, allowed=slot.rows)
        self._stored(slot, slot.have)
        return slot

    def written(self, write: WriteAnswer) -> None:
        self._writing = False
        if slot := self._open.get(write.slot):
            self._stored(slot, write.batch.stop)

    def responded(self, respond: Respond, size: int, check: int) -> None:
        slot = self._open[respond.slot]
        self._measure(slot, size, check)
        self._stored(slot, slot.rows)

    def refeed(self) -> None:
        """Give up what the feeds were sending. Whatever is still wanted gets asked again."""
        for slot in [slot for slot in self._open.values() if slot.intake]:
            self._forget(slot)

    # State

    @property
    def is_waiting(self) -> bool:
        """For the feeds."""
        return any(slot.intake for slot in self._open.values())

    # Acting

    def respond(self, wanted: Wanted) -> Iterator[Respond]:
        """For a node that holds the version."""
        self.refeed()
        missing = [question for question in wanted if question not in self.slots]
        missing.sort(key=lambda question: question.most > SMALL_BYTES)
        for question in missing[: _RESPONDERS - len(self._open)]:
            yield Respond(self._add(question, wanted[question], None).number, question)

    def fetch(self, wanted: Wanted, window: int) -> WriteAnswer | None:
        """For any other node: take on as many questions as fit, and store what has come."""
        wiring = self._context.wiring
        if wiring.ingress is None:
            return None
        room = window - sum(slot.question.most for slot in self._open.values())
        is_full = False  # once one has to wait, no large one may overtake it
        for question, is_bare in wanted.items():
            if question not in self.slots and len(self._open) < MAX_OPEN_QUERIES:
                is_full |= question.most > room and bool(self._open)
                if not is_full or question.most <= SMALL_BYTES:
                    self._add(question, is_bare, Intake(wiring.feed_stripes, 1, wiring.g))
                    room -= question.most
        for slot in () if self._writing else self._open.values():
            if slot.intake and slot.size and (batch := slot.intake.take()):
                self._writing = True
                return WriteAnswer(slot.number, slot.size, batch, wiring.ingress)
        return None

    def take_queries(self, tail: str) -> Iterator[Query]:
        """Those that this feed has not been sent yet."""
        for slot in self._open.values():
            if slot.intake and tail not in slot.asked_of:
                slot.asked_of.add(tail)
                text, most = slot.question
                yield Query(self._tag, slot.number, most, text, slot.is_bare)

    def tidy(self, wanted: Wanted, *, has_heads: bool) -> None:
        """Forget the oldest answers that nobody wants, if there are too many or nobody could."""
        most = self._size + _SPARE_BYTES if has_heads else 0
        for slot in list(self.slots.values()) if self._kept_bytes > most else ():
            if self._kept_bytes > most and slot.is_complete and slot.question not in wanted:
                self._forget(slot)

    def _add(self, question: Question, is_bare: bool, intake: Intake | None) -> Slot:
        slot = Slot(self._context.new_number(), question, is_bare, intake)
        self.slots[question] = self._open[slot.number] = slot
        self.was_used = True
        return slot

    def _measure(self, slot: Slot, size: int, check: int) -> None:
        slot.size, slot.check, slot.rows = size, check, -(-size // (2 * self._context.wiring.g))

    def _stored(self, slot: Slot, rows: int) -> None:
        slot.have = rows
        if slot.is_complete:
            slot.intake = None
            del self._open[slot.number]
            self._kept_bytes += _weight(slot)

    def _forget(self, slot: Slot) -> None:
        del self.slots[slot.question]
        if not self._open.pop(slot.number, None):
            self._kept_bytes -= _weight(slot)
        self._context.effects.append(Forget(self._workspace, slot.number))


def _weight(slot: Slot) -> int:
    """What keeping it counts for. Questions and slots take memory, so they count for more."""
    return (slot.size or 0) + 64 * (len(slot.question.text) + 256)
