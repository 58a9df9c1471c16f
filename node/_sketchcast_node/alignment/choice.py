"""Sketch or alignment: what each would cost, and which to take."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from _sketchcast_node.alignment import packing
from _sketchcast_node.alignment.content import Content, Polynomial
from _sketchcast_node.alignment.hashing import QUESTION_BYTES
from _sketchcast_node.alignment.questions import MAX_ROWS, HashQuestion
from _sketchcast_node.alignment.spans import Spans
from _sketchcast_node.coding.arrays import Buffer, Hashes, Indices
from _sketchcast_node.coding.forms import Code, Rows
from _sketchcast_node.coding.layout import BLOCK_BYTES, LANES, Layout
from _sketchcast_node.coding.needs import SPARE, covering_rows

if TYPE_CHECKING:
    from _sketchcast_node.coding.decoder import Change

_HASH_BYTES = 5.5
_LOCATOR_BYTES = 32  # in a row, for a usual number of stripes
_CELL, _SPOT = 8, 256  # a glimpse shows some spots, cell by cell
_SIZES = 32, 128, 512, 2048  # of the pieces at which alignment may stop


def is_near_tie(sketch: float, aligned: float, size: int, leeway: float = 0.03) -> bool:
    """Whether a sketch costs so little more that its one pass and its relay caches are worth it."""
    spare_rows = (SPARE + 0.25) * BLOCK_BYTES * Layout(size).segments
    return sketch <= aligned * (1 + leeway) + min(spare_rows, aligned / 5, 4 * math.sqrt(size))


def rows_by_block(changed: Spans, size: int, spent: int, left: float) -> Rows | None:
    """At the end of a search: the rows that would carry the change, if they are the better way.

    The search has cost `spent` bytes, and its gaps would cost `left`.
    """
    layout = Layout(size)
    changed = changed.clipped(0, size).covering(BLOCK_BYTES)
    cost = (
        changed.total * (BLOCK_BYTES + 2 * _LOCATOR_BYTES) + SPARE * BLOCK_BYTES * layout.segments
    )
    # This one version pays for both ways. That must not cost more than one plain round of block
    # hashes would have, as rsync sends them.
    plain = 1.02 * left + 7 * min(layout.blocks, math.sqrt(size))
    if not 0 < 2 * changed.total <= layout.blocks or spent + cost > plain:
        return None
    if not is_near_tie(cost, spent + left, size):
        return None
    most = int(np.bincount(changed.pieces(1) % layout.segments).max())
    return covering_rows(most, layout.blocks_in(0), locator=True)


class Glimpse(NamedTuple):
    """One byte of hash for each small cell of some spots. It shows how a change in place looks."""

    asked: HashQuestion
    missing: int  # the bytes from which the spots were drawn

    @staticmethod
    def of(missing: Spans, polynomial: Polynomial) -> "Glimpse":
        return Glimpse(HashQuestion(missing.sample(64, _SPOT), _CELL, polynomial, 8), missing.total)

    def changed_symbols(
        self, old: Content, hashes: Hashes, ratio: float
    ) -> tuple[float, float] | None:
        """How many symbols changed, and what alignment would still cost; None if too few showed."""
        own = old.hasher(self.asked.polynomial).hashes(self.asked.sent(), _CELL)
        differs = (own >> 56 != hashes >> 56)[: len(own) // 32 * 32].reshape(-1, _SPOT // _CELL)
        if np.count_nonzero(differs.any(axis=1)) < 6:
            return None
        # A cell between two others that changed has probably changed throughout.
        inner = np.count_nonzero(differs[:, :-2] & differs[:, 1:-1] & differs[:, 2:]) * 16 / 15
        symbols = (1.25 * np.count_nonzero(differs) + 2.75 * inner) / (differs.size * _CELL)
        shares = [differs.reshape(-1, size // _CELL).any(axis=1).mean() for size in (32, 128, 256)]
        shares[2:] = [min(shares[2] * size / _SPOT, 1) for size in _SIZES[2:]]
        return symbols * self.missing, _aligned_cost(shares, ratio) * self.missing


def cost_by_lane(symbols: float, size: int) -> float:
    """The bytes of a sketch that is decoded lane by lane. Its fullest lane sets the rows."""
    layout = Layout(size)
    mean = symbols / (LANES * layout.segments)
    rows = 2 * (mean + 3.7 * math.sqrt(mean) + 2) + SPARE
    if rows > min(layout.blocks_in(0) // 2, MAX_ROWS):
        return math.inf
    return rows * BLOCK_BYTES * layout.segments


def _aligned_cost(shares: list[float], ratio: float) -> float:
    """Per byte, given the share of the pieces of each of _SIZES that changed."""
    best, hashes, parents = math.inf, 0.0, 1.0
    for size, share in zip(reversed(_SIZES), reversed(shares), strict=True):
        hashes += parents * (0.75 * _HASH_BYTES + 0.4) / size
        best, parents = min(best, hashes + share * ratio), share
    return float(best)


def sketch_was_cheaper(old: Buffer, change: "Change", code: Code) -> bool:
    """False if alignment would have carried one segment's change for clearly fewer bytes.

    `old` is the copy before the change. It may end early; the rest then counts as zeros.
    """
    blocks, content = change.blocks, Content(old)
    if not len(blocks):
        return True
    size = max(content.size, (int(blocks[-1]) + 1) * BLOCK_BYTES)
    sketch = change.needed.sketch * BLOCK_BYTES + change.needed.locator * 2 * code.g
    sketch *= Layout(size).segments

    some = Spans.one(0, len(blocks)).sample(512, 1).pieces(1)
    words = np.ascontiguousarray(change.rows[some]).view(np.uint64)
    differs = (words[:, ::4] | words[:, 1::4] | words[:, 2::4] | words[:, 3::4]) != 0
    shares = [float(differs.reshape(-1, size // 32).any(axis=1).mean()) for size in _SIZES]
    sampled = Spans(blocks[some] * BLOCK_BYTES, (blocks[some] + 1) * BLOCK_BYTES)
    new = Content(content.read(sampled) ^ words.view(np.uint8).ravel())
    cells = np.flatnonzero(differs)
    edits = Spans.merged(32 * cells, 32 * cells + 32)
    ratio = packing.sampled_ratio(new, edits)

    def aligned(share_that_is_new: float) -> float:
        within = len(blocks) * BLOCK_BYTES * _aligned_cost(shares, ratio * share_that_is_new)
        return (within * Layout(size).segments) + _locating_cost(blocks, size)

    # The leeway is wider than before a first sketch, so that a near tie does not flap.
    if not is_near_tie(sketch, aligned(1), size, leeway=0.05):
        return False
    if shares[0] < 0.25:  # data that moved would differ nearly everywhere
        return True
    moved = _moved_share(content, blocks, new, edits, Polynomial.draw(code.salt, 0, 48))
    return is_near_tie(sketch, aligned(1 - moved), size, leeway=0.05)


def _locating_cost(blocks: Indices, size: int) -> float:
    """What alignment spends to narrow a change down to these blocks."""
    cost, span = 64 * _HASH_BYTES + 3 * QUESTION_BYTES, 4
    while 16 * span * BLOCK_BYTES < size:
        parents = 1 + np.count_nonzero(np.diff(blocks // span))
        cost, span = cost + QUESTION_BYTES + parents * (3 * _HASH_BYTES + 1.5), 4 * span
    return float(cost)


def _moved_share(
    old: Content, blocks: Indices, new: Content, edits: Spans, polynomial: Polynomial
) -> float:
    """The share of the edited bytes that stood elsewhere among the blocks that changed."""
    window, others = 128, Layout(old.size).segments - 1  # other segments hold the blocks between
    starts = edits.sample(256, window).pieces(window)
    wanted = new.hasher(polynomial).hashes(starts, window)
    wanted = wanted[wanted != 0]
    near = Spans.merged((blocks - others) * BLOCK_BYTES, (blocks + others + 1) * BLOCK_BYTES)
    rolled = near.sample(256, BLOCK_BYTES)
    found = np.count_nonzero(old.hasher(polynomial).search(rolled, window, wanted) >= 0)
    return min(int(found) / len(starts) * near.total / max(rolled.total, 1), 1) if found > 1 else 0
