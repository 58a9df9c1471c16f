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
_OFFSETS_PER_BYTE = 1  # a small piece is worth less than that even if it is found
_LEAST_OFFSETS = 128 << 10
_LONGEST_STRETCH = 2 << 20  # larger pieces are only looked for near where they are expected
_OFFSETS_PER_SAVED_BYTE = 100
_LEAST_STRETCH = 256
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

    def usual_offsets(self, pieces: int, length: int) -> int:
        """About how many offsets a search for so many pieces rolls over."""
        stretches = 2 * min(length, _LONGEST_STRETCH)
        return min(self.region.total, max(_budget(pieces, length), stretches))


def _budget(pieces: float, length: int) -> int:
    return max(int(pieces * min(_OFFSETS_PER_PIECE, _OFFSETS_PER_BYTE * length)), _LEAST_OFFSETS)


class Search:
    """One search for pieces of one length."""

    def __init__(
        self, area: Area, hasher: Hasher, starts: Indices, hashes: Hashes, length: int
    ) -> None:
        self._area, self._hasher = area, hasher
        self._starts, self._hashes, self._length = starts, hashes, length
        # A stretch of offsets as long as a piece meets the start of one, wherever it falls.
        self._stretch = max(length, _LEAST_STRETCH)
        self._places = np.full(len(starts), MISSING, np.int64)
        self._open = np.arange(len(starts))  # the numbers of the pieces that are still missing
        self._effort, self._comparisons = 1.0, 0.0
        self._rank, self._left, self._right = area.neighbours(starts)  # shifts to expect

    def run(self, ratio: float, comparisons: float, effort: float) -> Indices:
        """Where each piece is, or MISSING or ZEROS.

        `ratio` is how well they compress. Rolling stops after so many `comparisons` of a hash with
        a window. `effort` scales the budget, as for a sample that stands for many pieces.
        """
        self._comparisons, self._effort = comparisons, effort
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
        windows = self._area.windows(self._length)
        if windows.total <= _LEAST_OFFSETS:
            self._search(windows)
            return
        unused = self._unused()
        if unused.total > self._budget():
            unused = self._roll_for_anchors(unused)
        self._roll_through(unused)
        if len(self._open):
            self._roll_for_duplicates(windows - unused, ratio)

    def _roll_for_anchors(self, unused: Spans) -> Spans:
        """Where too much is unused to roll through it all: a few finds show where the rest are."""
        for turn in range(_MOST_TURNS):
            before = len(self._open)
            if 16 * self._search(self._near(turn)) < before and turn % 2 == 0:
                # Two stretches are worth any time, as one find may settle every piece.
                least = 2 * self._length if before >= 16 and self._length <= _LONGEST_STRETCH else 0
                self._comb(unused, max(self._budget() // 2, 0 if turn else least), turn)
            found = before - len(self._open)
            unused = self._unused() if found else unused
            if (
                not len(self._open)
                or unused.total <= self._budget()
                or found <= (before // 32 if turn else 0)
            ):
                break
        return unused

    def _roll_through(self, unused: Spans) -> None:
        """Moved pieces are in parts of the old copy that no match uses."""
        if unused.total > self._budget():
            return
        trial = max(unused.total // 16, 256 * self._stretch)
        if 4 * trial < unused.total:
            share = len(self._open) * self._length / unused.total  # the most that could be found
            if 128 * self._comb(unused, trial, 0) < trial / self._length * min(share, 1):
                return
        self._search(unused)

    def _roll_for_duplicates(self, used: Spans, ratio: float) -> None:
        """Duplicates may be anywhere, but are rare.

        A sample finds a piece of any long one, whose neighbours then follow. It also shows whether
        there are enough short ones to go on for.
        """
        budget = max(self._budget() // 8, _LEAST_OFFSETS)
        if self._length <= 8192:  # with shorter stretches, the same effort covers more places
            stake = len(self._open) * self._length * ratio
            wide = min(self._area.old.size / 128, 16 * stake) * min(self._effort, 1) ** 2
            budget = max(budget, int(wide))
        for turn in range(3):
            found = self._comb(used, budget, turn + self._length.bit_length() ** 2)
            saved = found * min(self._length * ratio, 64) * self._effort
            if budget >= used.total or saved * _OFFSETS_PER_SAVED_BYTE < budget:
                break
            budget = max(budget, min(4 * budget, 2 * self._budget()))

    def _budget(self) -> int:
        return _budget(self._effort * len(self._open), self._length)

    def _unused(self) -> Spans:
        """The starts of the windows that overlap no match."""
        places = self._places[self._places >= 0]
        used = self._area.matches.sources() | Spans.union(places, places + self._length)
        return self._area.windows(self._length) - used.widened(self._length - 1, 0)

    def _near(self, turn: int) -> Spans:
        """The offsets around and between those that the neighbours of some pieces suggest."""
        starts, left, right = (a[self._open] for a in (self._starts, self._left, self._right))
        low, high = np.minimum(left, right), np.maximum(left, right)
        reach = max(self._budget() // (8 * len(starts)), 64)
        is_close = high - low < self._length  # else data was moved, and nothing lies between
        firsts = np.concatenate((starts + low, (starts + high)[~is_close])) - reach
        stops = np.concatenate((starts + np.where(is_close, high, low), (starts + high)[~is_close]))
        stops += reach
        step = int((stops - firsts).sum()) * 2 // self._budget() + 1
        some = slice(turn % step, None, step)
        return Spans.union(firsts[some], stops[some]) & self._area.windows(self._length)

    def _comb(self, windows: Spans, budget: int, turn: int) -> int:
        return self._search(windows.sample(budget // self._stretch, self._stretch, turn))

    def _search(self, windows: Spans) -> int:
        """Roll over these offsets, and return how many pieces that settled."""
        before = len(self._open)
        if before * windows.total > self._comparisons:
            windows = windows.sample(int(self._comparisons / before / self._stretch), self._stretch)
        if not before or not len(windows):
            return 0
        self._comparisons -= before * windows.total
        places = self._hasher.search(windows, self._length, self._hashes[self._open])
        self._found(self._open[places >= 0], places[places >= 0])
        if 0 < len(self._open) < before:
            self._follow()
        return before - len(self._open)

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
