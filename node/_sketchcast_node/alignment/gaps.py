"""The last step: asking for the bytes that were not found, and building the version."""

import math
from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from _sketchcast_node.alignment import packing
from _sketchcast_node.alignment.building import Builder
from _sketchcast_node.alignment.content import Content
from _sketchcast_node.alignment.dialogue import MAX_OPEN_QUESTIONS
from _sketchcast_node.alignment.hashing import Terms
from _sketchcast_node.alignment.numbers import MAX_SPANS
from _sketchcast_node.alignment.questions import (
    MAX_CONTEXT_BYTES,
    MAX_GAP_BYTES,
    GapQuestion,
    Talk,
)
from _sketchcast_node.alignment.search import Matches
from _sketchcast_node.alignment.spans import NOTHING, Spans
from _sketchcast_node.coding.arrays import Bytes

# Answers may have to wait in memory for an earlier one, so only so many bytes are asked for at
# once. Up to the first figure they all are, which takes one round trip.
_AT_ONCE, _WINDOW = 104 << 20, 48 << 20
# A copy costs system calls, so shorter ones are made in memory. A page in place is always told,
# since it need not be written at all.
_LEAST_COPY, _LEAST_KEPT = 16 << 10, 4 << 10

_LEVEL_SPEEDS = {19: 1.5e6, 16: 2.5e6, 12: 12e6, 9: 25e6, 7: 35e6, 5: 55e6}  # bytes a second
_USUAL_RATE = 12.5e6  # of a link about which nothing is known
_FREE_SECONDS = 0.05


class Effort(NamedTuple):
    level: int  # of zstd
    context: int  # bytes for each question, about

    @staticmethod
    def choose(total: int, ratio: float, terms: Terms, is_update: bool) -> "Effort":
        """As much as takes no longer than sending the result does, and more for a small update."""
        most = MAX_CONTEXT_BYTES // 2
        context = min(max(4 * total, 64 << 10), most)
        if terms.is_loopback:
            return Effort(0, 0)
        if terms.is_fast or ratio > packing.INCOMPRESSIBLE:
            return Effort(packing.QUICK_LEVEL, context)
        if is_update and total <= 512 << 10:
            return Effort(19 if total <= 96 << 10 else 16, min(context, 128 << 10))
        rate = terms.link_rate or (_USUAL_RATE if is_update and total <= _WINDOW else math.inf)
        seconds = total * ratio / rate + (_FREE_SECONDS if is_update else 0)
        levels = (level for level, speed in _LEVEL_SPEEDS.items() if total <= speed * seconds)
        level = next(levels, packing.QUICK_LEVEL)
        # At the slower levels, reading context costs as much as compressing, and gains little.
        return Effort(level, context if level <= 5 else min(total // 4, most // 2))


class _Received(NamedTuple):
    spans: Spans
    data: Content


class Filling:
    """Completes one stretch of the new version. What is neither a match nor a gap is zeros."""

    def __init__(
        self, old: Content, size: int, stretch: tuple[int, int], matches: Matches, gaps: Spans
    ) -> None:
        self._old, self._size, (self._start, self._stop) = old, size, stretch
        self._matches, self._gaps = matches, gaps
        self._received: deque[_Received] = deque(maxlen=2)  # context reaches one answer back

    def run(self, effort: Effort, builder: Builder) -> Talk[None]:
        coming = ((asked, asked.encode(self._size)) for asked in self._questions(effort))
        count = MAX_OPEN_QUESTIONS if self._gaps.total <= _AT_ONCE else _WINDOW // MAX_GAP_BYTES
        window, done = deque(islice(coming, count)), self._start
        while window:
            answer = yield [question for _, question in window]
            asked, _ = window.popleft()
            window.extend(islice(coming, 1))
            context = asked.context(self._size) if packing.needs_context(answer) else NOTHING
            if packing.is_zeros(answer):
                self._received.append(_Received(NOTHING, Content(b"")))
            else:
                data = packing.unpack(answer, self._assemble(context), asked.spans.total)
                self._received.append(_Received(asked.spans, Content(data)))
            stop = int(asked.spans.stops[-1])
            self._emit(done, stop, self._received[-1].spans, builder)
            done = stop
        self._emit(done, self._stop, NOTHING, builder)

    def _questions(self, effort: Effort) -> Iterator[GapQuestion]:
        floor = self._start
        for spans in self._gaps.batches(MAX_GAP_BYTES, MAX_SPANS):
            first, end = int(spans.starts[0]), int(spans.stops[-1])
            # The context must be known when this answer is read, so it ends at the next gap.
            following = self._gaps.starts[self._gaps.stops.searchsorted(end, "right") :]
            ceiling = max(int(following[0]), end) if len(following) else self._stop
            reach = effort.context // (2 * len(spans) - 1)
            before, after = min(reach, first - floor), min(reach, ceiling - end)
            yield GapQuestion(spans, effort.level, reach, before, after)
            floor = first

    def _assemble(self, spans: Spans) -> Bytes:
        """The bytes of these spans of the new version, end to end."""
        out = np.zeros(spans.total, np.uint8)
        offsets = spans.packed.starts - spans.starts
        which, match, common = spans.overlaps(self._matches.spans)
        starts = common.starts + self._matches.shifts[match]
        self._old.move(starts, common.starts + offsets[which], common.lengths, out)
        for gaps, data in self._received:
            which, gap, common = spans.overlaps(gaps)
            starts = common.starts - gaps.starts[gap] + gaps.packed.starts[gap]
            data.move(starts, common.starts + offsets[which], common.lengths, out)
        return out

    def _emit(self, start: int, stop: int, gaps: Spans, builder: Builder) -> None:
        found = self._matches.within(Spans.one(start, stop))
        is_long = found.spans.lengths >= np.where(found.shifts, _LEAST_COPY, _LEAST_KEPT)
        long = found.spans[is_long]
        copies = deque(
            zip(
                *(a.tolist() for a in (long.starts, found.shifts[is_long], long.lengths)),
                strict=True,
            )
        )
        for at, data in self._writes(gaps, found.spans[~is_long]):
            while copies and copies[0][0] < at:
                place, shift, length = copies.popleft()
                builder.copy(place, place + shift, length)
            builder.write(at, data)
        for place, shift, length in copies:
            builder.copy(place, place + shift, length)

    def _writes(self, gaps: Spans, short: Spans) -> Iterator[tuple[int, Bytes]]:
        """The gaps that just came and the short matches between them, as few long ranges."""
        for spans in (gaps | short).batches(MAX_GAP_BYTES, MAX_SPANS):
            if len(short):
                data = self._assemble(spans)
            else:
                data = np.frombuffer(self._received[-1].data.data, np.uint8)
            places = zip(
                spans.starts.tolist(), spans.packed.bounds.reshape(-1, 2).tolist(), strict=True
            )
            for at, (first, stop) in places:
                yield at, data[first:stop]
