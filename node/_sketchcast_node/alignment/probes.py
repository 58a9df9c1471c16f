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
    shares: NDArray[np.float64]  # of each run's cells, how many were found
    whole: NDArray[np.float64]  # 1 where the run was found in one piece

    def within(self, missing: Spans) -> "Probe":
        keep = missing.holds(self.starts)
        return Probe(self.cell, self.starts[keep], self.shares[keep], self.whole[keep])

    def expected(self, starts: Indices, length: int, whole: bool) -> NDArray[np.float64]:
        """For each piece, the share of its cells, or of its runs, that a search would find."""
        seen = self.whole if whole else self.shares
        sums = np.concatenate(([0], seen.cumsum()))
        first = np.maximum(self.starts.searchsorted(starts) - _NEARBY, 0)
        stop = np.minimum(self.starts.searchsorted(starts + length) + _NEARBY, len(seen))
        return np.asarray((sums[stop] - sums[first] + 2 * seen.mean()) / (stop - first + 2))


def runs_for(stake: float) -> int:
    """How many runs a probe takes where so many compressed bytes are missing."""
    return min(max(int(stake * _COST / (5 * RUN)), 16), 4096)


def probe(inquiry: Inquiry, area: Area, missing: Spans, cell: int, ratio: float) -> Talk[Probe]:
    spans = missing.sample(runs_for(missing.total * ratio), RUN * cell)
    asked = _question(inquiry, area, spans, cell)
    ((_, hashes),) = yield from inquiry.ask([asked])
    starts = asked.sent()
    search = Search(area, area.old.hasher(asked.polynomial), starts, hashes, cell)
    places = search.run(ratio, pieces=missing.total // cell)
    count = -(-len(starts) // RUN) * RUN
    starts, places = (np.resize(a, count).reshape(-1, RUN) for a in (starts, places))
    found = places != MISSING
    in_line = found.all(axis=1) & (np.diff(places - starts) == 0).all(axis=1)
    return Probe(cell, starts[:, 0], found.mean(axis=1), in_line.astype(np.float64))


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
