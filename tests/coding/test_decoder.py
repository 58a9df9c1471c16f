"""What decodes from how many rows, and what a decoder asks for when they are too few."""

from dataclasses import dataclass

import numpy as np
import pytest

from _sketchcast_node.coding.decoder import Change, Decoder
from _sketchcast_node.coding.forms import Code, Form, Rows, derive, max_rows
from _sketchcast_node.coding.frame import Frame, unrotate
from _sketchcast_node.coding.layout import LANES, Layout
from _sketchcast_node.coding.needs import budget_rows
from _sketchcast_node.coding.network import matmul, mix
from tests.coding.oracle import symbols, times

PAPER, LOCATED = Code(16, 7, locator=False), Code(16, 7, locator=True)
FORMS = Form.SKETCH, Form.LOCATOR, Form.SAMPLE


@dataclass
class Outcome:
    change: Change | None
    rows: Rows
    asks: int

    @property
    def blocks_worth(self):
        return self.rows.sketch + (self.rows.locator + self.rows.sample) / 128


class Link:
    """A receiver whose copy differs from the sender's by `difference`, a row per block."""

    def __init__(self, difference, code, vectors=None, segment_blocks=32768, segment=0):
        layout = Layout(len(difference) * 4096, segment_blocks)
        old = symbols(np.random.default_rng(1), *difference.shape)
        frames = [Frame.plain(rows, layout) for rows in (old, old ^ difference)]
        if vectors is not None:
            caches = [mix(vectors, f.read(np.arange(layout.blocks)), 128) for f in frames]
            frames = [Frame.coded(cache, layout, cache.shape[1]) for cache in caches]
            difference = caches[0] ^ caches[1]
        self.blocks = layout.blocks_of(segment)
        self.difference, self.code, self.segment = difference, code, segment
        self.new, self.decoder = frames[1], Decoder(frames[0], segment, code)

    def attempt(self, rows):
        """Any change that comes back is checked to be the true one."""
        parts = zip(FORMS, rows, strict=True)
        result = self.decoder.attempt(
            *(derive(self.new, form, self.segment, n, self.code)[:n] for form, n in parts)
        )
        if isinstance(result, Change):
            changed = self.blocks[self.difference[self.blocks].any(axis=1)]
            assert np.array_equal(result.blocks, changed)
            assert np.array_equal(result.rows, self.difference[changed])
        return result

    def decodes(self, rows):
        return isinstance(self.attempt(rows), Change)

    def converse(self, *pushed):
        rows = Rows(*pushed)
        for asks in range(12):
            result = self.attempt(rows)
            if not isinstance(result, Rows):
                return Outcome(result, rows, asks)
            assert result != rows and (self.code.locator or not result.locator)
            for form, before, after in zip(FORMS, rows, result, strict=True):
                assert before <= after <= max_rows(form, len(self.blocks))
            rows = result
        raise AssertionError(f"still asking at {rows}")


def nothing(blocks):
    return np.zeros((blocks, LANES), np.uint16)


def pages(rng, blocks, changed):
    difference = nothing(blocks)
    difference[rng.choice(blocks, changed, replace=False)] = symbols(rng, changed, LANES)
    return difference


def edits(rng, blocks, count, length=1):
    difference = nothing(blocks)
    starts = rng.integers(0, difference.size - length, (count, 1))
    difference.flat[starts + np.arange(length)] = rng.integers(1, 65536, (count, length))
    return difference


def in_lane_order(rows):
    return unrotate(rows, np.arange(len(rows)), Layout(len(rows) * 4096))


def awkward_changes(rng, blocks, most):
    ends = [0, blocks - 1, *range(1, most - 1)][:most]
    for where in ends, range(most), range(blocks - most, blocks), rng.choice(blocks, most, False):
        for values in "random", "same", "fill", "bit", "staircase":
            difference = nothing(blocks)
            if values == "staircase":  # no lane sees more than one block
                difference[where, range(most)] = 1
            elif values == "bit":
                difference[where, 0] = 0x8000
            else:
                shape = (most, LANES) if values == "random" else (LANES,)
                difference[where] = 0xFFFF if values == "fill" else symbols(rng, *shape)
            yield difference
            yield in_lane_order(difference)


@pytest.mark.parametrize("most", [1, 2, 5, 16])
def test_any_change_to_e_blocks_decodes_from_2e_rows(rng, most):
    for difference in awkward_changes(rng, 67, most):
        assert Link(difference, PAPER).decodes(Rows(2 * most))


@pytest.mark.parametrize("most", [1, 4, 16])
def test_with_the_locator_it_decodes_from_e_rows_and_two_spare(rng, most):
    for difference in awkward_changes(rng, 100, most):
        assert Link(difference, LOCATED).decodes(budget_rows(most / 100, Layout(409600), True))


def test_changes_that_cancel_in_the_salted_sum_of_lanes_are_found(rng):
    weights, difference = PAPER.draw("lanes", LANES), pages(rng, 200, 2)
    for block, lane in (10, 0), (11, 2), (199, 4):
        difference[block] = 0
        difference[block, lane : lane + 2] = weights[lane + 1], weights[lane]
    assert not matmul(difference[[10, 11, 199]], weights[:, None]).any()
    assert Link(in_lane_order(difference), PAPER).decodes(Rows(10))


def test_a_block_that_the_fingerprint_misses_is_mended_from_the_spare_rows(rng):
    difference = pages(rng, 300, 20)
    hidden = np.flatnonzero(~difference.any(axis=1))[7]
    difference[hidden, :2] = times(LOCATED.fingerprint_weights[0], 99), 99
    frame = Frame.coded(difference, Layout(300 * 4096), LANES)
    assert not frame.fingerprints(np.array([hidden]), LOCATED.fingerprint_weights).any()
    assert Link(in_lane_order(difference), LOCATED).decodes(Rows(22, 42))


def test_no_change_needs_two_rows_to_show():
    link = Link(nothing(100), LOCATED)
    assert (
        not link.decodes(Rows()) and not link.decodes(Rows(1)) and not link.decodes(Rows(0, 9, 9))
    )
    assert link.attempt(Rows(2)).needed == Rows(2)


def test_thin_forms_expose_a_change_that_a_short_sketch_cannot_see():
    difference = nothing(512)
    difference[128:192] = 0xFFFF  # a constant over an aligned run adds nothing to the first 63 rows
    assert not derive(Frame.plain(difference, Layout(512 * 4096)), Form.SKETCH, 0, 8, PAPER).any()
    assert not Link(difference, PAPER).decodes(Rows(8, 0, 64))
    assert not Link(difference, LOCATED).decodes(Rows(8, 70))
    assert Link(difference, LOCATED).converse().change


@pytest.mark.parametrize("blocks", [1, 2, 3, 7, 33])
def test_as_many_rows_as_blocks_decode_anything(rng, blocks):
    link = Link(pages(rng, blocks, blocks), LOCATED)
    assert link.converse().change is None
    assert link.decodes(link.attempt(Rows(blocks)).needed)


def test_segments_decode_on_their_own(rng):
    difference = pages(rng, 250, 12)
    for segment in range(3):
        assert Link(difference, LOCATED, segment_blocks=100, segment=segment).converse().change


def test_every_backend_decodes_in_all_three_ways(backend, rng):
    assert Link(pages(rng, 70, 5), PAPER).decodes(Rows(10))
    assert Link(pages(rng, 70, 5), LOCATED).decodes(Rows(7, 12, 4))
    assert Link(edits(rng, 70, 200), PAPER).decodes(Rows(9))


@pytest.mark.parametrize("stripes", [1, 3, 16])
def test_a_relay_decodes_its_mixed_stripes(rng, stripes):
    vectors = symbols(rng, stripes, 16)
    assert Link(pages(rng, 400, 9), PAPER, vectors).decodes(Rows(18))
    assert Link(pages(rng, 400, 9), LOCATED, vectors).decodes(Rows(11, 20))
    assert Link(edits(rng, 400, 500), LOCATED, vectors).converse().blocks_worth < 60


def test_too_few_rows_never_give_a_wrong_change(rng):
    for _ in range(60):
        changed = int(rng.integers(3, 40))
        difference = pages(rng, 128, changed) ^ edits(rng, 128, int(rng.integers(5)))
        rows = Rows(int(rng.integers(1, changed)), int(rng.integers(128)), int(rng.integers(99)))
        assert not Link(difference, LOCATED).decodes(rows)


@pytest.mark.parametrize("code", [LOCATED, PAPER], ids=["located", "paper"])
@pytest.mark.parametrize(
    "make",
    [
        lambda rng: pages(rng, 2048, 1),
        lambda rng: pages(rng, 2048, 25),
        lambda rng: pages(rng, 2048, 300),
        lambda rng: edits(rng, 2048, 300, length=6),
        lambda rng: edits(rng, 2048, 42000),
        lambda rng: edits(rng, 2048, 200000),
        lambda rng: edits(rng, 2048, 500, length=6) ^ pages(rng, 2048, 30),
    ],
    ids=["page", "pages", "many pages", "records", "weights", "many weights", "both"],
)
def test_asking_ends_soon_and_near_what_was_needed(rng, code, make):
    link = Link(make(rng), code)
    outcome = link.converse()
    needed = outcome.change.needed
    assert outcome.asks <= (4 if code.locator else 6)
    assert outcome.blocks_worth <= (1.5 if code.locator else 2) * needed.sketch + 24
    assert link.decodes(needed)


def test_rewritten_blocks_among_scattered_changes_still_decode_by_lane(rng):
    outcome = Link(edits(rng, 2048, 20000) ^ pages(rng, 2048, 100), LOCATED).converse()
    assert len(outcome.change.blocks) == 2048
    # The sample meets only a dozen of the rewritten blocks, so its estimate is rough.
    assert outcome.blocks_worth <= 2 * outcome.change.needed.sketch


def test_needed_names_the_cheapest_decoder(rng):
    assert Link(pages(rng, 512, 40), LOCATED).attempt(Rows(99)).needed == Rows(42, 82)
    assert Link(pages(rng, 512, 40), PAPER).attempt(Rows(99)).needed == Rows(80)
    headers = nothing(512)
    headers[:, 0] = 1  # the rotation spreads them over the lanes
    assert Link(headers, LOCATED).attempt(Rows(9)).needed == Rows(8)


def test_a_small_miss_gets_a_small_top_up(rng):
    link = Link(pages(rng, 1024, 50), LOCATED)
    assert link.attempt(Rows(45, 120)) == Rows(52, 120)
    link = Link(edits(rng, 1024, 80000), LOCATED)
    needed = link.attempt(Rows(200)).needed.sketch
    outcome = link.converse(needed - 4)
    assert outcome.change and outcome.asks == 1 and outcome.rows.sketch <= 1.2 * needed


@pytest.mark.parametrize(
    "code", [LOCATED, PAPER, Code(64, 1, True)], ids=["located", "paper", "g64"]
)
@pytest.mark.parametrize("pushed", [Rows(), Rows(2), Rows(112)], ids=str)
def test_a_file_that_changed_entirely_is_given_up_cheaply(rng, code, pushed):
    outcome = Link(pages(rng, 1024, 950), code).converse(*pushed)
    thin = (outcome.rows.locator + outcome.rows.sample) * code.g / LANES
    assert outcome.change is None and outcome.asks == 1
    assert outcome.rows.sketch - pushed.sketch + thin <= 0.03 * 1024


def test_budget_rows():
    assert budget_rows(0.01, Layout(64 << 20), locator=False) == Rows(328)
    assert budget_rows(0.01, Layout(64 << 20), locator=True) == Rows(166, 330)
    assert budget_rows(0.07, Layout(100 * 4096), locator=False) == Rows(14)
    assert budget_rows(1e-15, Layout(100 * 4096), locator=False) == Rows(2)
    assert budget_rows(1, Layout(4097), locator=True) == Rows(2, 2)
    assert budget_rows(0.5, Layout(0), locator=True) == Rows()
