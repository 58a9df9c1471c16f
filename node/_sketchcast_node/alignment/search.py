"""Finding pieces of the new version in the old copy.

Testing a guess takes one hash, while rolling takes a step for every offset. So the guesses come
first, and rolling gets a budget that follows what a find could save.
"""

from typing import NamedTuple

import numpy as np

from _sketchcast_node.alignment.content import Content, Hasher
from _sketchcast_node.alignment.spans import NOTHING, Spans
from _sketchcast_node.coding.arrays import Hashes, Indices

MISSING, ZEROS = -1, -2  # instead of a place in the old copy

# A piece that is overlooked costs the hashes of its children, about 20 bytes. That is worth
# rolling over this many offsets.
_OFFSETS_PER_PIECE = 1024
_LEAST_OFFSETS = 128 << 10
_LONGEST_STRETCH = 2 << 20  # larger pieces are only looked for near where they are expected
_MOST_TURNS = 6


class Matches(NamedTuple):
    """The spans of the new version that were found. The old copy has each `shifts` further on."""

    spans: Spans = NOTHING
    shifts: Indices = NOTHING.starts

    def plus(self, starts: Indices, stops: Indices, shifts: Indices) -> "Matches":
        """With more of them, and those that continue each other merged."""
        starts = np.concatenate((self.spans.starts, starts))
        order = starts.argsort(kind="stable")
        starts, stops = starts[order], np.concatenate((self.spans.stops, stops))[order]
        shifts = np.concatenate((self.shifts, shifts))[order]
        is_edge = np.ones(len(starts) + 1, bool)
        is_edge[1:-1] = (starts[1:] != stops[:-1]) | (shifts[1:] != shifts[:-1])
        return Matches(Spans(starts[is_edge[:-1]], stops[is_edge[1:]]), shifts[is_edge[:-1]])

    def within(self, spans: Spans) -> "Matches":
        _, mine, common = spans.overlaps(self.spans)
        return Matches(common, self.shifts[mine])

    def sources(self) -> Spans:
        """The parts of the old copy that they use."""
        return Spans.union(self.spans.starts + self.shifts, self.spans.stops + self.shifts)


class Area(NamedTuple):
    """What is known about where a stretch of the new version lies in the old copy."""

    old: Content
    region: Spans  # of the old copy; nothing else is rolled over
    end_shifts: tuple[int, int]  # those expected before the first match, and after the last
    matches: Matches = Matches()

    def neighbours(self, starts: Indices) -> tuple[Indices, Indices, Indices]:
        """For each offset, how many matches precede it, and the shifts of those on each side."""
        shifts = np.concatenate((self.end_shifts[:1], self.matches.shifts, self.end_shifts[1:]))
        rank = self.matches.spans.starts.searchsorted(starts)
        return rank, shifts[rank], shifts[rank + 1]

    def windows(self, length: int) -> Spans:
        """The starts of all windows in the region that are not wholly in a hole."""
        if self.old.is_sparse:
            return self.region & self.old.filled.widened(length - 1, 0)
        return self.region

    def most_offsets(self, pieces: int, length: int) -> int:
        """A bound on the offsets that a search for so many pieces compares each one with."""
        budget = max(_OFFSETS_PER_PIECE * pieces, _LEAST_OFFSETS, 2 * min(length, _LONGEST_STRETCH))
        return min(self.region.total, _MOST_TURNS * budget + self.old.size // 64) + 8


class Search:
    """One search for pieces of one length."""

    def __init__(
        self, area: Area, hasher: Hasher, starts: Indices, hashes: Hashes, length: int
    ) -> None:
        self._area, self._hasher = area, hasher
        self._starts, self._hashes, self._length = starts, hashes, length
        self._places = np.full(len(starts), MISSING, np.int64)
        self._open = np.arange(len(starts))  # the numbers of the pieces that are still missing
        self._weight = 1.0
        self._rank, self._left, self._right = area.neighbours(starts)  # shifts to expect

    def run(self, ratio: float, pieces: int = 0) -> Indices:
        """Where each piece is, or MISSING or ZEROS.

        `ratio` is how well they compress. If they are a sample, `pieces` is how many it stands for.
        """
        self._weight = max(pieces / len(self._starts), 1)
        # In place is best, since those bytes need not move on the disk. But it is a likely guess
        # only for large pieces, and beside others that are in place.
        if self._length >= 4096:
            self._guess(self._open, np.zeros(len(self._open), np.int64))
        self._guess(self._open, self._left[self._open])
        others = self._open[self._right[self._open] != self._left[self._open]]
        self._guess(others, self._right[others])
        zeros = self._open[self._hashes[self._open] == 0]
        self._found(zeros, np.full(len(zeros), ZEROS))
        if len(self._open) and self._area.old.size >= self._length:
            self._roll(ratio)
        return self._places

    def _roll(self, ratio: float) -> None:
        windows, unused, turn = self._area.windows(self._length), self._unused(), 0
        if windows.total <= self._budget():
            self._search(windows, follow=False)
            return
        # Moved pieces are in parts of the old copy that no match uses, often near the guess.
        while unused.total > self._budget() and turn < _MOST_TURNS // 2:
            is_worthwhile = self._search(self._near()) | self._comb(unused, self._budget(), turn)
            unused, turn = self._unused() if is_worthwhile else NOTHING, turn + 1
        self._comb(unused, self._budget(), turn)
        # Duplicates may be anywhere. One find in a long one is enough, as neighbours follow.
        stake = int(len(self._open) * self._length * ratio)
        budget = max(self._budget() // 2, min(self._area.old.size // 64, 32 * stake))
        for turn in range(_MOST_TURNS // 2):
            if not self._comb(windows - unused, budget, turn + self._length.bit_length() ** 2):
                break
            if budget >= windows.total:
                break

    def _budget(self) -> int:
        return max(int(_OFFSETS_PER_PIECE * self._weight * len(self._open)), _LEAST_OFFSETS)

    def _unused(self) -> Spans:
        """The starts of the windows that overlap no match."""
        places = self._places[self._places >= 0]
        used = self._area.matches.sources() | Spans.union(places, places + self._length)
        return self._area.windows(self._length) - used.widened(self._length - 1, 0)

    def _near(self) -> Spans:
        starts, reach = self._starts[self._open], self._budget() // (8 * len(self._open))
        guesses = np.concatenate([starts + side[self._open] for side in (self._left, self._right)])
        return Spans.union(guesses - reach, guesses + reach) & self._area.windows(self._length)

    def _comb(self, windows: Spans, budget: int, turn: int) -> bool:
        """Roll over stretches of these offsets. Whether that found enough to do it again."""
        # A stretch as long as a piece meets the start of one, wherever it falls in moved data.
        stretch = max(self._length, 256)
        count = budget // stretch
        if len(self._open) >= 16 and stretch <= _LONGEST_STRETCH and not turn:
            count = max(count, 2)
        return count > 0 and self._search(windows.sample(count, stretch, turn))

    def _search(self, windows: Spans, follow: bool = True) -> bool:
        before = len(self._open)
        if not before or not len(windows):
            return False
        places = self._hasher.search(windows, self._length, self._hashes[self._open])
        self._found(self._open[places >= 0], places[places >= 0])
        if follow and 0 < len(self._open) < before:
            self._follow()
        return 0 < 16 * len(self._open) < 15 * before

    def _follow(self) -> None:
        """Try the shift of the nearest piece on each side that this search has found."""
        found = np.flatnonzero(self._places >= 0)
        for expected, step in (self._left, -1), (self._right, 0):
            some = self._open
            nearest = found.take(found.searchsorted(some) + step, mode="clip")
            shifts = self._places[nearest] - self._starts[nearest]
            is_news = ((nearest < some) == (step < 0)) & (self._rank[nearest] == self._rank[some])
            is_news &= shifts != expected[some]
            expected[some[is_news]] = shifts[is_news]
            self._guess(some[is_news], shifts[is_news])

    def _guess(self, some: Indices, shifts: Indices) -> None:
        if len(some):
            places = self._starts[some] + shifts
            hashes = self._hasher.hashes(np.maximum(places, 0), self._length)
            right = (hashes == self._hashes[some]) & (places >= 0) & (places < self._area.old.size)
            self._found(some[right], places[right])

    def _found(self, some: Indices, places: Indices) -> None:
        if len(some):
            self._places[some] = places
            self._open = self._open[self._places[self._open] == MISSING]
