"""Sets of offsets in a file, held as sorted ranges."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from _sketchcast_node.coding.arrays import Indices

GOLDEN = 0.6180339887  # multiples of it, modulo 1, never bunch up


def ramps(counts: Indices) -> Indices:
    """0 to n - 1 for each count n, end to end: [2, 3] gives [0, 1, 0, 1, 2]."""
    ends = counts.cumsum()
    return np.asarray(np.arange(ends[-1] if len(ends) else 0) - (ends - counts).repeat(counts))


@dataclass(frozen=True, eq=False)
class Spans:
    """The ranges starts[i] to stops[i]. They rise, none is empty, and none overlaps the next."""

    starts: Indices
    stops: Indices

    @staticmethod
    def one(start: int, stop: int) -> "Spans":
        count = int(start < stop)
        return Spans(np.full(count, start, np.int64), np.full(count, stop, np.int64))

    @staticmethod
    def merged(starts: Indices, stops: Indices) -> "Spans":
        """The union of ranges whose starts rise. They may be empty, touch or overlap."""
        filled = starts < stops
        starts, stops = starts[filled], np.maximum.accumulate(stops[filled])
        is_edge = np.ones(len(starts) + 1, bool)
        is_edge[1:-1] = starts[1:] > stops[:-1]
        return Spans(starts[is_edge[:-1]], stops[is_edge[1:]])

    @staticmethod
    def union(starts: Indices, stops: Indices) -> "Spans":
        """The union of ranges in any order."""
        order = starts.argsort(kind="stable")
        return Spans.merged(starts[order], stops[order])

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, some: slice | NDArray[np.bool_]) -> "Spans":
        return Spans(self.starts[some], self.stops[some])

    @cached_property
    def lengths(self) -> Indices:
        return self.stops - self.starts

    @cached_property
    def packed(self) -> "Spans":
        """Where each span lies if they are all laid end to end from 0."""
        stops = self.lengths.cumsum()
        return Spans(stops - self.lengths, stops)

    @property
    def total(self) -> int:
        return int(self.packed.stops[-1]) if len(self) else 0

    @property
    def bounds(self) -> Indices:
        """The first start, the first stop, the second start, and so on."""
        bounds = np.empty(2 * len(self), np.int64)
        bounds[::2], bounds[1::2] = self.starts, self.stops
        return bounds

    def __or__(self, other: "Spans") -> "Spans":
        if not len(self) or not len(other):
            return self if len(self) else other
        starts = np.concatenate((self.starts, other.starts))
        return Spans.union(starts, np.concatenate((self.stops, other.stops)))

    def __and__(self, other: "Spans") -> "Spans":
        return self.overlaps(other)[2]

    def __sub__(self, other: "Spans") -> "Spans":
        if not len(self) or not len(other):
            return self
        starts = np.concatenate((self.starts[:1], other.stops))
        stops = np.concatenate((other.starts, self.stops[-1:]))
        return self & Spans(starts, stops)[starts < stops]

    def overlaps(self, other: "Spans") -> tuple[Indices, Indices, "Spans"]:
        """For each stretch that both cover: the number of its span here, there, and the stretch."""
        first = other.stops.searchsorted(self.starts, "right")
        counts = other.starts.searchsorted(self.stops) - first
        mine, theirs = np.arange(len(self)).repeat(counts), first.repeat(counts) + ramps(counts)
        starts = np.maximum(self.starts[mine], other.starts[theirs])
        return mine, theirs, Spans(starts, np.minimum(self.stops[mine], other.stops[theirs]))

    def holds(self, offsets: Indices) -> NDArray[np.bool_]:
        return self.starts.searchsorted(offsets, "right") > self.stops.searchsorted(
            offsets, "right"
        )

    def clipped(self, start: int, stop: int) -> "Spans":
        if start >= stop:
            return self[:0]
        some = self[self.stops.searchsorted(start, "right") : self.starts.searchsorted(stop)]
        return Spans(np.maximum(some.starts, start), np.minimum(some.stops, stop))

    def widened(self, before: int, after: int) -> "Spans":
        return Spans.merged(self.starts - before, self.stops + after)

    def covering(self, unit: int) -> "Spans":
        """The numbers of the units, counted from offset 0, that the spans touch."""
        return Spans.merged(self.starts // unit, -(-self.stops // unit))

    def pieces(self, length: int) -> Indices:
        """The starts of the pieces of this length into which the spans are cut."""
        counts = -(-self.lengths // length)
        return self.starts.repeat(counts) + length * ramps(counts)

    def select(self, wanted: "Spans") -> "Spans":
        """The parts that lie at these offsets once the spans are packed."""
        _, mine, common = wanted.overlaps(self.packed)
        shifts = self.starts[mine] - self.packed.starts[mine]
        return Spans(common.starts + shifts, common.stops + shifts)

    def batches(self, most_bytes: int, most_spans: int) -> Iterator["Spans"]:
        """The spans in order, cut into sets that keep to both limits."""
        ends, done = self.packed.stops, 0
        if 0 < len(self) <= most_spans and self.total <= most_bytes:
            yield self
            return
        while done < self.total:
            last = min(int(ends.searchsorted(done, "right")) + most_spans, len(self)) - 1
            stop = min(done + most_bytes, int(ends[last]))
            yield self.select(Spans.one(done, stop))
            done = stop

    def sample(self, count: int, length: int, turn: int = 0) -> "Spans":
        """`count` stretches of this length, spread over the spans. Each turn gives others."""
        slots = self.total // length
        if count <= 0 or count >= slots:
            return self if count > 0 else self[:0]
        # One stretch from each of `count` equal groups. Its place in the group varies, since real
        # files have periods of their own.
        numbers = np.arange(count + 1)
        firsts = (numbers * (slots / count)).astype(np.int64)
        places = (numbers[1:] + turn) * GOLDEN % 1 * (firsts[1:] - firsts[:-1])
        starts = (firsts[:-1] + places.astype(np.int64)) * length
        return self.select(Spans.merged(starts, starts + length))


NOTHING = Spans.one(0, 0)
