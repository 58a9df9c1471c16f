"""Small samples of hashes that tell new content from content that was only edited densely.

Nothing is copied on the word of a probe, so its hashes can be narrow.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from _sketchcast_node.alignment.hashing import Inquiry
from _sketchcast_node.alignment.questions import HashQuestion, Talk
from _sketchcast_node.alignment.search import MISSING, Area, Search
from _sketchcast_node.alignment.spans import Spans
from _sketchcast_node.coding.arrays import Indices

RUN = 4  # a probe takes so many cells in a row, which also shows how a piece that long would fare
_NEARBY = 12  # the runs on each side of a piece that speak for it
_COST = 1 / 150  # of the bytes at stake
_ENOUGH_CELLS = 256  # if fewer than two of these are found, under about 2% of the rest would be


class Probe(NamedTuple):
    """Which sampled cells of the new version are in the old copy."""

    cell: int
    starts: Indices  # of the runs of cells
    shares: NDArray[np.float64]  # a row each: the share of cells found, and 1 if in one piece

    def within(self, missing: Spans, stake: float) -> "Probe | None":
        """The runs that are still missing, unless they are too few to judge so many bytes by."""
        keep = missing.holds(self.starts)
        if 4 * np.count_nonzero(keep) < _runs_for(stake):
            return None
        return Probe(self.cell, self.starts[keep], self.shares[keep])

    def expected(self, starts: Indices, length: int) -> NDArray[np.float64]:
        """For each piece, the share of its cells that a search would find; and that of its runs."""
        sums = np.concatenate(([[0, 0]], self.shares.cumsum(axis=0))).T
        first = np.maximum(self.starts.searchsorted(starts) - _NEARBY, 0)
        stop = np.minimum(self.starts.searchsorted(starts + length) + _NEARBY, len(self.starts))
        overall = sums[:, -1:] / len(self.starts)
        return np.asarray((sums[:, stop] - sums[:, first] + 2 * overall) / (stop - first + 2))


def _runs_for(stake: float) -> int:
    """How many runs a probe takes where so many compressed bytes are missing."""
    return min(max(int(stake * _COST / (5 * RUN)), 16), 2048)


def probe(inquiry: Inquiry, area: Area, missing: Spans, cell: int, ratio: float) -> Talk[Probe]:
    spans = missing.sample(_runs_for(missing.total * ratio), RUN * cell)
    asked = _question(inquiry, area, spans, cell)
    ((_, hashes),) = yield from inquiry.ask([asked])
    starts = asked.sent()
    hasher = area.old.hasher(asked.polynomial)
    places = Search(area, hasher, starts, hashes, cell).run(
        ratio, math.inf, missing.total / cell / len(starts)
    )
    runs = np.resize(np.arange(len(starts)), (-(-len(starts) // RUN), RUN))
    starts, places, hashes = starts[runs], places[runs], hashes[runs]
    # A common cell may have been found elsewhere than its run, so each cell's place gets a try.
    guesses = np.maximum(places - cell * np.arange(RUN), 0)
    there = hasher.hashes(guesses.ravel(), RUN * cell).reshape(-1, RUN)
    whole = asked.polynomial.join(hashes, cell)[:, None]
    shares = (places != MISSING).mean(axis=1), ((there == whole) | (whole == 0)).any(axis=1)
    return Probe(cell, starts[:, 0], np.column_stack(shares))


def is_related(inquiry: Inquiry, area: Area, missing: Spans) -> Talk[bool]:
    """Whether any fair share of the missing bytes is in the old copy.

    The more cells are asked for, the less of the copy has to be rolled over to meet enough of
    them. So both the bytes and the time grow only with the root of the size.
    """
    cell, count = 64, min(max(math.isqrt(missing.total) // 4, _ENOUGH_CELLS), 1 << 16)
    asked = _question(inquiry, area, missing.sample(count, cell), cell)
    ((_, hashes),) = yield from inquiry.ask([asked])
    hasher, windows = area.old.hasher(asked.polynomial), area.windows(cell)
    found, turns = hashes == 0, 16
    stretches = windows.total * _ENOUGH_CELLS // (count * turns * 4096) + 1
    for turn in range(turns):
        found |= hasher.search(windows.sample(stretches, 4096, turn), cell, hashes) >= 0
        if np.count_nonzero(found) >= 2:
            return True
    return False


def _question(inquiry: Inquiry, area: Area, spans: Spans, cell: int) -> HashQuestion:
    bits = min(area.region.total.bit_length() + 10, 64)  # one cell in a thousand is found falsely
    return HashQuestion(spans, cell, inquiry.polynomial(bits), bits)
