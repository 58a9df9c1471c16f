"""The side of the dialogue that holds an old copy, or none."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from _sketchcast_node.alignment import choice
from _sketchcast_node.alignment.building import Builder, Sink
from _sketchcast_node.alignment.content import Content, Extents
from _sketchcast_node.alignment.descent import Descent, Split
from _sketchcast_node.alignment.dialogue import Question, Verdict
from _sketchcast_node.alignment.gaps import Effort, Filling
from _sketchcast_node.alignment.hashing import Inquiry, Terms
from _sketchcast_node.alignment.lanes import RUN_BYTES, LaneUpdate
from _sketchcast_node.alignment.questions import MAX_GAP_BYTES, HashQuestion, Talk
from _sketchcast_node.alignment.search import Area, Matches
from _sketchcast_node.alignment.spans import Spans
from _sketchcast_node.coding.arrays import Buffer, power_of_two
from _sketchcast_node.coding.forms import Rows

_LEAST_SIZE = 1024  # below this, a round of hashes costs more than it could save
_SURVEY_SIZE = 256 << 20  # a first version above this is searched for long runs of zeros
_GLIMPSE_STAKE = 64 << 10


class FileAsker:
    """An Asker that builds the new version of a file in a sink.

    `sketch` says what to do where the change is in place and suits a sketch. "verdict" ends with
    Verdict.SKETCH before the sink is touched. "inline" asks for the rows as questions.
    """

    def __init__(
        self,
        old: Buffer,
        terms: Terms,
        sink: Sink,
        *,
        sketch: Literal["never", "verdict", "inline"],
        extents: Extents = None,
    ) -> None:
        self._old, self._terms = Content(old, extents), terms
        # A sketch that has misled once would do so again, since it has no salt.
        self._sketch = "never" if terms.attempt and sketch == "inline" else sketch
        self._inquiry = Inquiry(terms)
        self._builder = Builder(sink, self._old.size, terms.size)
        self.rows: Rows | None = None  # after Verdict.SKETCH: enough for each segment, if known
        self._glimpses = 0
        self._talk = self._run()
        self._state: Sequence[Question] | Verdict | Exception | None = None
        self._early: dict[Question, bytes] = {}  # answers that wait for an earlier one

    def ask(self, answers: Mapping[Question, bytes]) -> tuple[Question, ...] | Verdict:
        if self._state is None:
            self._resume(None)
        if isinstance(self._state, Sequence):
            self._early.update((q, answers[q]) for q in self._state if q in answers)
        while isinstance(self._state, Sequence) and self._state[0] in self._early:
            self._resume(self._early.pop(self._state[0]))
        if isinstance(self._state, Exception):
            raise self._state
        if isinstance(self._state, Verdict):
            return self._state
        return tuple(question for question in self._state or () if question not in self._early)

    def read_ahead(self) -> None:
        """While the first question is away, make the pass over the copy that its answer needs."""
        if self._inquiry.spent == 0 and (polynomial := self._inquiry.last_polynomial):
            self._old.hasher(polynomial).make_index()

    def _resume(self, answer: bytes | None) -> None:
        try:
            self._state = next(self._talk) if answer is None else self._talk.send(answer)
        except StopIteration as end:
            self._state = end.value
        except Exception as error:  # the talk cannot go on, so every later call raises it too
            self._state = error

    def _run(self) -> Talk[Verdict]:
        size = self._terms.size
        if size < _LEAST_SIZE or not self._old.filled.total:
            yield from self._first_version()
        else:
            descent = yield from self._begin(0, size)
            if (yield from self._update(descent, self._sketch != "never")):
                return Verdict.SKETCH
        self._builder.flush()
        return Verdict.COMPLETE

    def _first_version(self) -> Talk[None]:
        size = self._terms.size
        gaps, piece = Spans.one(0, size), power_of_two(size)
        while gaps.total > _SURVEY_SIZE and piece > MAX_GAP_BYTES:
            piece = max(piece >> 9, MAX_GAP_BYTES)
            polynomial = self._inquiry.polynomial(self._inquiry.safe_bits(1 << 24))
            asked = HashQuestion(gaps, piece, polynomial, polynomial.bits)
            (answer,) = yield from self._inquiry.ask([asked])
            starts = asked.sent()[answer.hashes != 0]
            gaps = Spans.merged(starts, np.minimum(starts + piece, size))
        effort = Effort.choose(size, 0.3, self._terms, is_update=False)
        yield from Filling(self._old, size, (0, size), Matches(), gaps).run(effort, self._builder)

    def _begin(self, start: int, stop: int) -> Talk[Descent]:
        area = Area(self._old, Spans.one(0, self._old.size), (0, self._old.size - self._terms.size))
        descent = Descent(self._inquiry, area, (start, stop))
        yield from descent.start()
        return descent

    def _update(self, descent: Descent, may_sketch: bool) -> Talk[bool]:
        """Build one stretch, or return True for the network's sketch to do it."""
        while step := (yield from descent.plan()):
            if descent.is_too_large(step):
                for part in descent.parts():
                    yield from self._update(part, may_sketch=False)
                return False
            if not may_sketch or not self._wants_glimpse(descent):
                yield from descent.take(step)
            elif density := (yield from self._take_with_glimpse(descent, step)):
                return (yield from self._take_sketch(density))

        # Over loopback, one level that finds nothing is already the last.
        is_unseen = may_sketch and self._terms.is_loopback and self._wants_glimpse(descent)
        is_unseen = is_unseen and 32 * descent.missing.total > self._terms.size
        if is_unseen and (density := (yield from self._take_with_glimpse(descent, None))):
            return (yield from self._take_sketch(density))

        size, gaps, matches = self._terms.size, descent.missing, descent.area.matches
        if may_sketch and self._sketch == "verdict":
            zeroed = self._old.filled - matches.spans - gaps
            changed = gaps | zeroed | matches.spans[matches.shifts != 0]
            left = gaps.total * descent.ratio
            self.rows = choice.rows_by_block(changed, size, self._inquiry.spent, left)
            if self.rows:
                return True
        effort = Effort.choose(gaps.total, descent.ratio, self._terms, is_update=True)
        yield from Filling(self._old, size, descent.stretch, matches, gaps).run(
            effort, self._builder
        )
        return False

    def _wants_glimpse(self, descent: Descent) -> bool:
        """Edits may be dense, which shows at once; or many, which shows once pieces are small."""
        level, missing = descent.level, descent.level.spans.clipped(0, self._old.size).total
        if missing * descent.ratio < _GLIMPSE_STAKE or 8 * self._shifted(descent) > missing:
            return False
        if level.piece <= 4096 and len(level.starts) >= 512 and descent.found_share >= 0.1:
            return self._glimpses < 2
        return level.piece >= 2048 and descent.found_share < 0.1 and not self._glimpses

    def _take_with_glimpse(self, descent: Descent, step: Split | None) -> Talk[float | None]:
        """The share of all symbols that changed, if decoding by lane is the better way."""
        self._glimpses += 1
        size, spent = self._terms.size, self._inquiry.spent
        glimpse = choice.Glimpse.of(descent.missing, descent.level.polynomial)
        asked = [glimpse.asked]
        (answer,) = yield from descent.take(step, asked) if step else self._inquiry.ask(asked)
        seen = glimpse.changed_symbols(self._old, answer.hashes, descent.ratio)
        if seen is None:
            return None
        self._glimpses = 2
        symbols, aligned = seen[0] + self._shifted(descent) / 2, seen[1]
        # A verdict also settles the way of later versions, which would need all the hashes again.
        aligned += spent if self._sketch == "verdict" else spent - self._inquiry.spent
        return 2 * symbols / size if choice.cost_by_lane(symbols, size) < aligned else None

    @staticmethod
    def _shifted(descent: Descent) -> int:
        matches = descent.area.matches
        return matches.spans[matches.shifts != 0].total

    def _take_sketch(self, density: float) -> Talk[bool]:
        """Returns as `_update` does."""
        if self._sketch == "verdict":
            return True
        for start in range(0, self._terms.size, RUN_BYTES):
            stop = min(start + RUN_BYTES, self._terms.size)
            if not (yield from LaneUpdate(self._old, start, stop).run(density, self._builder)):
                yield from self._update((yield from self._begin(start, stop)), may_sketch=False)
        return False
