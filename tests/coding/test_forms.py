"""The layout, frames, and the properties that every form has."""

import numpy as np
import pytest

from _sketchcast_node.coding.forms import Code, Form, derive, max_rows, sample_places, stripe_lanes
from _sketchcast_node.coding.frame import Frame, rotate, unrotate
from _sketchcast_node.coding.layout import LANES, Layout
from _sketchcast_node.coding.network import mix
from tests.coding.oracle import symbols

CODE = Code(16, salt=5, locator=True)


@pytest.mark.parametrize(
    ("size", "blocks", "segments"),
    [
        (0, 0, 0),
        (1, 1, 1),
        (4096, 1, 1),
        (4097, 2, 1),
        (2**27, 32768, 1),
        (2**32 + 1, 2**20 + 1, 33),
    ],
)
def test_layout_deals_out_every_block_once(size, blocks, segments):
    layout = Layout(size)
    assert (layout.blocks, layout.segments) == (blocks, segments)
    assert sum(layout.blocks_in(s) for s in range(segments)) == blocks
    assert layout.blocks_in(0) == len(layout.blocks_of(0)) <= 32768


def test_blocks_are_rotated_by_their_row_in_the_segment(rng):
    layout, rows, blocks = Layout(30 * 4096, 10), symbols(rng, 30, LANES), np.arange(30)
    rotated = rotate(rows, blocks, layout)
    for block in blocks:
        shift = block // 3 * 40503 % 65536 * LANES // 65536
        assert np.array_equal(rotated[block], np.roll(rows[block], shift))
    assert np.array_equal(unrotate(rotated, blocks, layout), rows)
    assert np.array_equal(Frame.plain(rows.tobytes(), layout).read(blocks), rotated)


def test_a_frame_must_fit_its_layout():
    with pytest.raises(ValueError, match="bytes"):
        Frame.plain(b"abc", Layout(4))
    with pytest.raises(ValueError, match="bytes"):
        Frame.coded(bytes(256), Layout(4097), 128)
    with pytest.raises(ValueError, match="per block"):
        Frame.plain(b"abc", Layout(3), np.ones(2, bool))


@pytest.mark.parametrize("form", Form)
class TestEveryForm:
    def test_more_rows_only_append(self, rng, form):
        frame = Frame.plain(rng.bytes(1100 * 4096 - 9), Layout(1100 * 4096 - 9))
        everything = derive(frame, form, 0, 10**6, CODE)
        assert everything.shape == (max_rows(form, 1100), 16 * stripe_lanes(form, 16))
        for rows in 0, 1, 3, 200:
            some = derive(frame, form, 0, rows, CODE)
            assert len(some) >= rows and some.flags.c_contiguous
            assert np.array_equal(some, everything[: len(some)])

    @pytest.mark.parametrize("g", [16, 32, 64])
    def test_it_commutes_with_mixing(self, rng, form, g):
        layout, code, vectors = Layout(61 * 4096 + 1, 25), Code(g, 1, True), symbols(rng, 3, g)
        frame = Frame.plain(rng.bytes(layout.size), layout)
        cache = mix(vectors, frame.read(np.arange(layout.blocks)), LANES // g)
        relay = Frame.coded(cache.tobytes(), layout, cache.shape[1])
        for segment in range(3):
            mixed = mix(vectors, derive(frame, form, segment, 9, code), stripe_lanes(form, g))
            assert np.array_equal(derive(relay, form, segment, 9, code), mixed)

    def test_it_is_linear_and_reads_no_hole(self, rng, form):
        layout, rows, filled = Layout(50 * 4096), symbols(rng, 50, LANES), rng.random(50) < 0.3

        def of(filled):
            return derive(Frame.plain(rows.tobytes(), layout, filled), form, 0, 20, CODE)

        assert np.array_equal(of(filled) ^ of(~filled), of(None))
        assert not of(np.zeros(50, bool)).any()


def test_a_change_to_any_one_lane_shows_in_the_fingerprint():
    frame = Frame.coded(np.eye(LANES, dtype=np.uint16), Layout(LANES * 4096), LANES)
    prints = frame.fingerprints(np.arange(LANES), CODE.fingerprint_weights)
    assert np.array_equal(np.nonzero(prints)[1], np.arange(LANES) // 128)
    assert not np.array_equal(CODE.fingerprint_weights, Code(16, 6, True).fingerprint_weights)


@pytest.mark.parametrize("blocks", [1, 2, 6, 256, 16384, 16385, 30030])
def test_the_sample_takes_distinct_blocks_from_all_over(blocks):
    points, _ = sample_places(blocks, CODE)
    assert len(set(points)) == min(blocks, 256)
    assert np.diff(np.sort([0, *points, blocks])).max() <= max(1, blocks // 64)
