"""Bringing one segment of an old copy up to date from the rows of the new version."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from _sketchcast_node.coding import kernels, recovery
from _sketchcast_node.coding.arrays import Indices, Matrix, power_of_two
from _sketchcast_node.coding.forms import (
    Code,
    Form,
    Rows,
    derive,
    sample_places,
    sketch_of,
)
from _sketchcast_node.coding.frame import Frame, unrotate
from _sketchcast_node.coding.layout import LANES
from _sketchcast_node.coding.needs import Evidence, cheapest_rows, next_rows

_ROWS_AT_ONCE = 256  # bounds temporary copies


@dataclass(frozen=True, eq=False)
class Change:
    blocks: Indices  # rising block numbers of the frame
    rows: Matrix  # what to XOR into each, in the order in which the base stores it
    needed: Rows  # the cheapest rows that would have decoded it


class Decoder:
    """Keeps what it derived from the base between attempts. One thread uses it at a time."""

    def __init__(self, base: Frame, segment: int, code: Code) -> None:
        self._base, self._segment, self._code = base, segment, code
        self._blocks = base.layout.blocks_of(segment)
        self._derived: dict[Form, Matrix] = {}
        self._lanes: recovery.Lanes | None = None  # of the last attempt, if some of them failed
        self._too_few: set[int] = set()  # numbers of sketch rows that have failed
        # Whether the last failed attempt showed the change to be in place: the locator or some
        # lanes decoded, so more rows are sure to help.
        self.has_clue = False

    def attempt(self, sketch: Matrix, locator: Matrix, sample: Matrix) -> Change | Rows | None:
        """Decode from all the rows of the new version so far, in the stripes of the base.

        Returns the change, or the totals to have before the next attempt, or None if whole
        stripes are cheaper. Past its capacity a sketch can mislead, so spare rows check a change,
        and only a digest proves it.
        """
        blocks, have = len(self._blocks), Rows(len(sketch), len(locator), len(sample))
        # The locator is the fingerprint of the sketch, and doubling the rows of a sketch costs
        # less than a second pass over the base, while they are few enough to keep.
        if have.sketch < have.locator <= min(max(2 * power_of_two(have.sketch), 512), 4096):
            self._own(Form.SKETCH, have.locator)
        locator = self._minus_own(Form.LOCATOR, locator)
        sample = self._minus_own(Form.SAMPLE, sample)
        located = self._locate(locator)
        lane_counts = np.zeros(0, np.int64)
        if have.sketch:
            with self._difference(sketch) as difference:
                change, lane_counts = self._decode(difference, located)
            if change is not None and self._agrees(change, have, locator, sample):
                return change
        prints = None if located is None else located.values
        self.has_clue = located is not None or bool((lane_counts >= 0).any())
        self._too_few.add(have.sketch)
        failures = len(self._too_few - {0, have.sketch})
        seen = Evidence(blocks, self._base.width, have, failures, lane_counts, prints, sample)
        return next_rows(seen, self._code)

    def _locate(self, locator: Matrix) -> recovery.Blocks | None:
        blocks = len(self._blocks)
        located = recovery.by_block(locator, blocks, self._code) if len(locator) else None
        unchecked = located is not None and 2 * len(located.points) == len(locator) < blocks
        return None if unchecked else located

    def _decode(
        self, difference: Matrix, located: recovery.Blocks | None
    ) -> tuple[Change | None, Indices]:
        """The change if a decoder finds it, and otherwise the counts of the lanes it tried."""
        blocks, no_lanes = len(self._blocks), np.zeros(0, np.int64)
        found = None
        if located is not None:
            found = recovery.by_block(difference, blocks, self._code, located.points)
        found = found or recovery.by_block(difference, blocks, self._code)
        if found is not None:
            return self._from_blocks(found), no_lanes
        if len(difference) < 3:
            return None, no_lanes
        lanes = recovery.by_lane(difference, blocks, self._lanes)
        self._lanes = None if lanes.complete else lanes
        return self._from_lanes(lanes) if lanes.complete else None, lanes.counts

    def _from_blocks(self, found: recovery.Blocks) -> Change:
        blocks, rows = self._blocks[found.points], found.values
        per_lane = np.zeros(rows.shape[1], np.uint16)
        for some in _slices(len(rows)):
            per_lane += (rows[some] != 0).sum(axis=0, dtype=np.uint16)
            if self._base.in_file_order:
                rows[some] = unrotate(rows[some], blocks[some], self._base.layout)
        return self._change(blocks, rows, int(per_lane.max()))

    def _from_lanes(self, lanes: recovery.Lanes) -> Change:
        points = lanes.changed_points(len(self._blocks))
        blocks = self._blocks[points]
        rows = lanes.rows(points, self._base.shifts(blocks), self._base.width)
        return self._change(blocks, rows, int(lanes.counts.max(initial=0)))

    def _change(self, blocks: Indices, rows: Matrix, worst_lane: int) -> Change:
        needed = cheapest_rows(len(blocks), worst_lane, len(self._blocks), self._code)
        return Change(blocks, rows, needed)

    def _agrees(self, change: Change, have: Rows, locator: Matrix, sample: Matrix) -> bool:
        """Whether the change also explains the differences in the locator and the sample."""
        points, shifts = (
            change.blocks // self._base.layout.segments,
            self._base.shifts(change.blocks),
        )
        if have.sample:
            sampled, lanes = sample_places(len(self._blocks), self._code)
            _, i, j = np.intersect1d(sampled[: have.sample], points, True, return_indices=True)
            stripes = np.arange(0, self._base.width, LANES // self._code.g)
            stored = (lanes[i, None] + stripes - shifts[j, None]) % self._base.width
            expected = np.zeros(sample.shape, np.uint16)
            expected[i] = change.rows[j[:, None], stored]
            if not np.array_equal(expected, sample):
                return False
        if have.locator <= have.sketch:  # then the sketch implies it
            return True
        prints = self._fingerprints(change.rows, shifts)
        return np.array_equal(sketch_of(prints, points, have.locator), locator)

    def _fingerprints(self, rows: Matrix, shifts: Indices) -> Matrix:
        weights = self._code.fingerprint_weights
        return kernels.fingerprint(rows, np.arange(len(rows)), shifts, rows.shape[1], weights)

    def _own(self, form: Form, rows: int) -> Matrix:
        """The first rows of the base in this form."""
        if form not in self._derived or len(self._derived[form]) < rows:
            self._derived.pop(form, None)
            sketch = self._derived.get(Form.SKETCH)
            if form == Form.LOCATOR and sketch is not None and len(sketch) >= rows:
                self._derived[form] = self._fingerprints(sketch[:rows], np.zeros(rows, np.int64))
            else:
                self._derived[form] = derive(self._base, form, self._segment, rows, self._code)
        return self._derived[form][:rows]

    def _minus_own(self, form: Form, rows: Matrix) -> Matrix:
        return self._own(form, len(rows)) ^ rows if len(rows) else rows

    @contextmanager
    def _difference(self, sketch: Matrix) -> Iterator[Matrix]:
        """The sketch of the change. It borrows the memory of the base's, which may be large."""
        own = self._own(Form.SKETCH, len(sketch))
        own ^= sketch
        try:
            yield own
        finally:
            own ^= sketch


def _slices(count: int) -> Iterator[slice]:
    return (slice(start, start + _ROWS_AT_ONCE) for start in range(0, count, _ROWS_AT_ONCE))
