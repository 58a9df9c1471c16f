"""The sketch inside a dialogue, for changes to single symbols all over a file.

Every lane is decoded on its own (see docs/mathematics.md), so every lane can get just the rows
that it needs. A file is taken in runs of consecutive blocks, each sketched as one segment.
"""

import math

import numpy as np

from _sketchcast_node.alignment.building import Builder
from _sketchcast_node.alignment.content import Content
from _sketchcast_node.alignment.questions import MAX_ROWS, MAX_SYMBOLS, RowQuestion, Talk, ask_all
from _sketchcast_node.alignment.spans import Spans
from _sketchcast_node.coding import kernels
from _sketchcast_node.coding.arrays import Indices, Matrix, power_of_two
from _sketchcast_node.coding.layout import BLOCK_BYTES, LANES, SEGMENT_BLOCKS, Layout

RUN_BYTES = SEGMENT_BLOCKS * BLOCK_BYTES
_PILOT_STEP = 64  # one lane in so many goes first, to measure the change
_LEAST_CAPACITY = 4  # with fewer rows, a lane that is overfull might seem to decode
_WRITE_BLOCKS = 1024


class RunSketch:
    """The sketch of a run of blocks. It keeps the rows that it has computed."""

    def __init__(self, content: Content, first_block: int, blocks: int) -> None:
        self._content, numbers = content, np.arange(blocks)
        self.shifts = Layout(blocks * BLOCK_BYTES).shifts(numbers)
        stored = content.filled.covering(BLOCK_BYTES).holds(first_block + numbers)
        self._where = np.where(stored, first_block + numbers, -1)
        self._rows = np.zeros((0, LANES), np.uint16)

    def rows(self, count: int) -> Matrix:
        if len(self._rows) < count:
            most = min(power_of_two(count), len(self._where))
            self._rows = kernels.sketch(self._content.data, self._where, self.shifts, LANES, most)
        return self._rows[:count]


class LaneUpdate:
    """Brings one run of the old copy up to date."""

    def __init__(self, old: Content, start: int, stop: int) -> None:
        self._old, self._start = old, start
        self._blocks = -((start - stop) // BLOCK_BYTES)
        self._own = RunSketch(old, start // BLOCK_BYTES, self._blocks)
        self._most = (min(self._blocks // 2, MAX_ROWS) - 1) // 2  # changes in a lane
        self._places: list[Indices] = []  # the symbols that changed, counted from the run's start
        self._values: list[Matrix] = []

    def run(self, density: float, builder: Builder) -> Talk[bool]:
        """`density` guesses the share of symbols that changed. False if too many did."""
        lanes, guess = np.arange(LANES), density * self._blocks
        is_pilot = lanes % _PILOT_STEP == 0
        counts = yield from self._decode(lanes[is_pilot], 1.5 * guess, 4)
        if counts is None:
            return False
        # With one deviation to spare, about five lanes in six need no more.
        if (yield from self._decode(lanes[~is_pilot], float(counts.mean()), 1)) is None:
            return False
        self._apply(builder)
        return True

    def _decode(self, lanes: Indices, mean: float, deviations: int) -> Talk[Indices | None]:
        """Ask for rows until these lanes decode, and return how many symbols changed in each."""
        difference, found = np.zeros((0, len(lanes)), np.uint16), []
        capacity, step = mean + deviations * math.sqrt(mean), 3 * math.sqrt(mean) + 3
        while len(lanes):
            most = min(max(math.ceil(capacity), _LEAST_CAPACITY), self._most)
            if most < _LEAST_CAPACITY or 2 * most + 1 <= len(difference):
                return None
            more = yield from self._ask(lanes, len(difference), 2 * most + 1)
            difference = np.concatenate((difference, more))
            counts, points, values = kernels.decode_lanes(difference, self._blocks, most)
            done = counts >= 0
            used = np.arange(most) < counts[:, None]
            rows = points[used].astype(np.int64)
            columns = (lanes[done].repeat(counts[done]) - self._own.shifts[rows]) % LANES
            self._places.append(rows * LANES + columns)
            self._values.append(values[used])
            found.append(counts[done])
            lanes, difference = lanes[~done], difference[:, ~done]
            capacity, step = most + (step if done.any() else max(step, most)), 3 * step
        return np.concatenate(found)

    def _ask(self, lanes: Indices, first: int, stop: int) -> Talk[Matrix]:
        """These rows of the sketch of the change."""
        spans, step = Spans.merged(lanes, lanes + 1), MAX_SYMBOLS // len(lanes)
        asked = [
            RowQuestion(spans, self._start // BLOCK_BYTES, self._blocks, row, min(step, stop - row))
            for row in range(first, stop, step)
        ]
        answers = yield from ask_all([question.encode() for question in asked])
        theirs = np.concatenate([q.read_answer(a) for q, a in zip(asked, answers, strict=True)])
        return theirs ^ self._own.rows(stop)[first:, lanes]

    def _apply(self, builder: Builder) -> None:
        places = np.concatenate(self._places)
        order = places.argsort()
        places, values = places[order], np.concatenate(self._values)[order]
        changed, done = Spans.merged(places // LANES, places // LANES + 1), 0
        firsts = changed.pieces(_WRITE_BLOCKS)
        stops = np.minimum(
            firsts + _WRITE_BLOCKS, changed.stops[changed.stops.searchsorted(firsts, "right")]
        )
        for first, stop in zip(firsts.tolist(), stops.tolist(), strict=True):
            self._keep(done, first, builder)
            at = self._start + first * BLOCK_BYTES
            data = self._old.read(Spans.one(at, self._start + stop * BLOCK_BYTES))
            some = slice(*places.searchsorted([first * LANES, stop * LANES]))
            data.view("<u2")[places[some] - first * LANES] ^= values[some]
            builder.write(at, data)
            done = stop
        self._keep(done, self._blocks, builder)

    def _keep(self, first: int, stop: int, builder: Builder) -> None:
        at = self._start + first * BLOCK_BYTES
        builder.copy(at, at, (stop - first) * BLOCK_BYTES)
