"""How many rows to send, and how many more to ask for when they were too few.

Rows are rateless, so asking for too few costs a round trip and asking for too many costs bytes.
"""

import math
from dataclasses import dataclass

import numpy as np

from _sketchcast_node.coding.arrays import Indices, Matrix
from _sketchcast_node.coding.forms import SKETCHED, Code, Form, Rows, max_rows, stripe_lanes
from _sketchcast_node.coding.layout import Layout

SPARE = 2  # rows that check a decoded change
_MOST_LANE_ROWS = 4096  # decoding by lane is quadratic, and takes seconds beyond this
_FEWEST_BLOCKS = 8  # a smaller segment is not worth a round trip
_EDIT_SYMBOLS = 8  # a first guess at what changed in a stripe, where most of a block did not


def budget_rows(share: float, layout: Layout, locator: bool) -> Rows:
    """Rows per segment that cover any change to this share of its blocks in one pass."""
    blocks = layout.blocks_in(0)
    changed = math.ceil(share * blocks * (1 - 1e-12))  # 7% of 100 is 7, whatever floats say
    return covering_rows(changed, blocks, locator)


def covering_rows(changed: int, blocks: int, locator: bool) -> Rows:
    """Rows that cover any change to `changed` of a segment's `blocks`."""
    rows = Rows(changed + SPARE, 2 * changed + SPARE) if locator else Rows(2 * changed)
    return _capped(rows, blocks)


def cheapest_rows(changed: int, worst_lane: int, blocks: int, code: Code) -> Rows:
    """The cheapest rows that decode a change to so many blocks, and symbols of one lane."""
    choices = [Rows(max(2 * changed, SPARE))]
    if 2 * worst_lane + SPARE <= _MOST_LANE_ROWS:
        choices.append(Rows(2 * worst_lane + SPARE))
    if code.locator:
        choices.append(covering_rows(changed, blocks, locator=True))
    lanes = stripe_lanes(Form.SKETCH, code.g)
    return min((_capped(c, blocks) for c in choices), key=lambda c: c.sketch * lanes + c.locator)


@dataclass(frozen=True)
class Evidence:
    """What an attempt that failed has learnt about the change."""

    blocks: int
    width: int
    have: Rows
    failures: int  # earlier attempts on this segment with fewer sketch rows, but some
    lane_counts: Indices  # changed symbols in some changed lanes; -1 where there were too many
    fingerprints: Matrix | None  # their change in each changed block, if the locator was decoded
    sample: Matrix  # the change in the sample


def next_rows(seen: Evidence, code: Code) -> Rows | None:
    """The totals to have before the next attempt, or None if whole stripes are cheaper."""
    if seen.blocks < _FEWEST_BLOCKS:
        return None
    if not any(seen.have):
        wish: Rows | None = _opening(seen.blocks, code)
    elif seen.fingerprints is not None:
        wish = _with_count(seen, seen.fingerprints)
    else:
        wish = _without_count(seen, code)
    if wish is None:
        return None
    totals = Rows(*map(max, _capped(wish, seen.blocks), seen.have))
    return None if totals == seen.have else totals


def _opening(blocks: int, code: Code) -> Rows:
    """Under 3% of any but the smallest segments, and enough to count a change to 1.5% of it."""
    sketch, sample = min(blocks // 64, 16), max(blocks // 4, 8)
    if code.locator:
        return Rows(sketch, max(blocks // 32, min(blocks // 2, 32)), sample)
    return Rows(max(sketch, SPARE), 0, sample)


def _with_count(seen: Evidence, fingerprints: Matrix) -> Rows | None:
    """The locator has named the changed blocks, so only decoding by lane can be cheaper."""
    by_block = len(fingerprints) + SPARE
    if by_block <= seen.have.sketch:  # it missed some, which cost two rows each
        by_block = 2 * seen.have.sketch
    by_lane = _from_lanes(seen) or _from_fingerprints(seen, fingerprints)
    worthwhile = min(by_block * 3 // 4, _lane_limit(seen))
    if by_lane > worthwhile and by_block - seen.have.sketch > max(seen.blocks // 16, 32):
        if not seen.have.sample:  # blocks that look rewritten may be changed in few symbols
            return Rows(sample=seen.blocks)
        by_lane = _from_sample(seen) or by_lane
    if by_lane <= worthwhile:
        return Rows(by_lane)
    return Rows(by_block) if by_block <= seen.blocks // 2 + SPARE else None


def _without_count(seen: Evidence, code: Code) -> Rows | None:
    have, opening = seen.have, _opening(seen.blocks, code)
    more_locator = max(2 * have.locator, opening.locator) if code.locator else 0
    hit = np.count_nonzero(seen.sample.any(axis=1))
    likely = seen.blocks * hit / max(have.sample, 1)  # changed blocks; more if they are sparse
    too_many = likely > seen.blocks * (0.55 if code.locator else 0.3)
    scattered = hit >= 3 and 3 * np.count_nonzero(seen.sample) <= hit * seen.sample.shape[1]

    by_lane = _from_lanes(seen) or (_from_sample(seen) if scattered or too_many else None)
    if by_lane and by_lane <= _lane_limit(seen):
        # A guess that failed before may be chasing a few crowded lanes: count the blocks too.
        return Rows(by_lane, more_locator if seen.failures > 1 else 0)
    if not have.sample:
        return opening._replace(locator=more_locator)
    if too_many:
        return None
    at_most = math.ceil(seen.blocks * (hit + 2 * math.sqrt(hit) + 1) / have.sample)
    if code.locator:
        return Rows(opening.sketch, max(2 * more_locator, 2 * at_most + SPARE))
    grown = have.sketch * 3 // 2 if hit else 2 * have.sketch
    rows = max(math.ceil(2 * likely), grown + SPARE, min(at_most, 4 * have.sketch))
    return Rows(min(rows, seen.blocks // 2))


def _from_lanes(seen: Evidence) -> int | None:
    """The rows to decode by lane, if some lanes did decode."""
    failed = np.count_nonzero(seen.lane_counts < 0)
    decoded = len(seen.lane_counts) - failed
    if not decoded:
        return None
    # The share that failed says how many deviations the capacity lies from the mean.
    capacity = (seen.have.sketch - 1) // 2 + 0.5
    deviations = math.log((failed + 0.5) / (decoded + 0.5)) / 1.7
    mean = capacity + deviations * math.sqrt(capacity)
    if decoded > 4 * failed:
        mean = float(seen.lane_counts[seen.lane_counts >= 0].mean())
    return _lane_rows(seen, mean)


def _from_fingerprints(seen: Evidence, fingerprints: Matrix) -> int:
    """A hopeful guess at the rows to decode by lane, from the stripes that each block changed."""
    stripes = fingerprints.shape[1]
    touched = np.count_nonzero(fingerprints, axis=1)
    dense = 2 * touched > stripes
    mean = int(touched[~dense].sum()) * _EDIT_SYMBOLS / seen.width
    guess = max(2 * int(dense.sum()) + _lane_rows(seen, mean), 3 * seen.have.sketch)
    enough = 2 * int(np.count_nonzero(fingerprints, axis=0).max()) + SPARE
    return min(guess, enough) if enough > seen.have.sketch else guess


def _from_sample(seen: Evidence) -> int | None:
    """The rows to decode by lane, from the share of the sampled symbols that changed."""
    symbols = np.count_nonzero(seen.sample)
    if not symbols:
        return None
    return _lane_rows(seen, seen.blocks * (symbols + math.sqrt(symbols) / 2) / seen.sample.size)


def _lane_rows(seen: Evidence, mean: float) -> int:
    """Rows for the worst of the lanes, if their counts are Poisson; and more after each failure."""
    deviations = math.sqrt(2 * math.log(4 * seen.width))
    worst = math.ceil(mean + deviations * math.sqrt(mean) + deviations**2 / 8)
    near = (seen.lane_counts >= 0).any()
    growth = (1 / 16, 1 / 8 if near else 1, 1)[min(seen.failures, 2)]
    return max(2 * worst + SPARE, math.ceil(seen.have.sketch * (1 + growth)) + 2 * SPARE)


def _lane_limit(seen: Evidence) -> int:
    return min(seen.blocks // 2, _MOST_LANE_ROWS)


def _capped(rows: Rows, blocks: int) -> Rows:
    return Rows(*(min(n, max_rows(form, blocks)) for form, n in zip(SKETCHED, rows, strict=True)))
