"""The two ways from the sketch of a difference back to the difference."""

from dataclasses import dataclass

import numpy as np

from _sketchcast_node.coding import kernels
from _sketchcast_node.coding.arrays import Indices, Matrix
from _sketchcast_node.coding.forms import Code

_FIRST_LANES = 64  # tried before the rest, so as to fail fast
_SURE = 16  # from this capacity on, a lane that decodes is right but for a negligible chance
_LANES_AT_ONCE = 128  # bounds the size of index arrays


@dataclass(frozen=True)
class Blocks:
    """Row points[i] of the segment changed by values[i], in lane order. The points rise."""

    points: Indices
    values: Matrix


def by_block(
    sketch: Matrix, blocks: int, code: Code, known: Indices | None = None
) -> Blocks | None:
    """Decode at one row for each of the `known` points and two for every other changed one."""
    if len(sketch) >= blocks:
        return _changed(np.arange(blocks), kernels.solve(sketch[:blocks], np.arange(blocks))[0])
    points = np.zeros(0, np.int64) if known is None else known
    spare = len(sketch) - len(points)
    if spare < 2:
        return None
    # A random sum of the lanes almost surely changed wherever any lane did.
    lane = kernels.mix(code.draw("lanes", sketch.shape[1])[None], sketch, 1)
    if len(points):
        lane = kernels.solve(lane, points)[1]
    while True:
        counts, found, _ = kernels.decode_lanes(lane, blocks, spare // 2)
        if counts[0] < 0:
            return None
        spare -= 2 * int(counts[0])
        points = np.array(sorted({*points.tolist(), *found[0, : counts[0]].tolist()}), np.int64)
        values, residue = kernels.solve(sketch, points)
        unexplained = np.flatnonzero(residue.max(axis=0))
        if not len(unexplained):
            return _changed(points, values)
        lane = residue[:, unexplained[:1]]
        del values, residue


def _changed(points: Indices, values: Matrix) -> Blocks:
    """Drop the rows that are zero, in place, since they may be as large as the segment."""
    changed = np.flatnonzero(values.max(axis=1))
    if len(changed) < len(points):
        for row, source in enumerate(changed):
            values[row] = values[source]
    return Blocks(points[changed], values[: len(changed)])


@dataclass(frozen=True)
class Lanes:
    """Lane lanes[i] changed in counts[i] symbols: in the rows points[i], by values[i].

    A count of -1 marks a lane with too many. Then the lanes may be only a sample.
    """

    lanes: Indices
    counts: Indices
    points: Matrix
    values: Matrix

    @property
    def complete(self) -> bool:
        return bool((self.counts >= 0).all())

    def changed_points(self, blocks: int) -> Indices:
        changed = np.zeros(blocks, bool)
        changed[self.points[self.values != 0]] = True
        return np.flatnonzero(changed)

    def rows(self, points: Indices, shifts: Indices, width: int) -> Matrix:
        """The change in each of `changed_points`, rotated left by its shift."""
        rows = np.zeros((len(points), width), np.uint16)
        index = np.zeros(points.max(initial=0) + 1, np.int64)
        index[points] = np.arange(len(points))
        for start in range(0, len(self.lanes), _LANES_AT_ONCE):
            some = slice(start, start + _LANES_AT_ONCE)
            used = self.values[some] != 0
            row = index[self.points[some][used]]
            lane = np.repeat(self.lanes[some], self.counts[some])
            rows[row, (lane - shifts[row]) % width] = self.values[some][used]
        return rows


def by_lane(sketch: Matrix, blocks: int, earlier: Lanes | None = None) -> Lanes:
    """Decode each lane on its own, at two rows per changed symbol and one to check them.

    Lanes that were decoded `earlier`, from fewer rows of the same sketch, are not done again.
    """
    most, changed = (len(sketch) - 1) // 2, sketch.max(axis=0) > 0
    kept = []
    if earlier is not None and _SURE <= earlier.points.shape[1] <= most:
        good = earlier.counts >= 0
        changed[earlier.lanes[good]] = False
        room = (0, 0), (0, most - earlier.points.shape[1])
        points, values = np.pad(earlier.points[good], room), np.pad(earlier.values[good], room)
        kept.append((earlier.lanes[good], earlier.counts[good], points, values))
    lanes = np.flatnonzero(changed)
    first = np.zeros(len(lanes), bool)
    first[:: len(lanes) // _FIRST_LANES + 1] = True
    for some in lanes[first], lanes[~first]:
        counts, points, values = kernels.decode_lanes(sketch.take(some, axis=1), blocks, most)
        kept.append((some, counts, points, values))
        if (counts < 0).any():
            break
    return Lanes(*(np.concatenate(parts) for parts in zip(*kept, strict=True)))
