"""Sketch or alignment: before a first sketch, inside a dialogue, and after a decode."""

import numpy as np
import pytest

from _sketchcast_node.alignment import asking
from _sketchcast_node.alignment.dialogue import Verdict
from _sketchcast_node.alignment.file import LOOPBACK_RATE, sketch_was_cheaper
from _sketchcast_node.coding.decoder import Change, Decoder
from _sketchcast_node.coding.forms import SKETCHED, Code, Rows, derive
from _sketchcast_node.coding.frame import Frame
from _sketchcast_node.coding.layout import Layout
from tests.alignment.support import talk, text, update, with_pages_rewritten, with_symbols_changed

MIB = 1 << 20
SIZE = 8 * MIB
CODE = Code(g=16, salt=1, locator=True)
NOISE = np.random.default_rng(1).bytes(SIZE)

CHANGES = {
    "pages": lambda rng: with_pages_rewritten(rng, NOISE, 40),
    "weights": lambda rng: with_symbols_changed(rng, NOISE, 0.01),
    "growth": lambda rng: NOISE + rng.bytes(300_000),
    "one byte": lambda rng: NOISE[:5000] + b"!" + NOISE[5001:],
    "a few rows": lambda rng: with_symbols_changed(rng, NOISE, 1e-5),
    "text in place": lambda rng: NOISE[:MIB] + text(rng, 200_000) + NOISE[MIB + 200_000 :],
    "a shifted tail": lambda rng: NOISE[:-300_000] + b"!" + NOISE[-300_000:-1],
    "pages wiped": lambda rng: NOISE[:MIB] + bytes(200_000) + NOISE[MIB + 200_000 :],
}
SUIT_A_SKETCH = "pages", "weights", "growth"


def attempt(decoder, new, rows):
    frame = Frame.plain(new, Layout(len(new)))
    return decoder.attempt(
        *(derive(frame, f, 0, n, CODE)[:n] for f, n in zip(SKETCHED, rows, strict=True))
    )


def decoder_for(old, new):
    return Decoder(Frame.plain(old.ljust(len(new), b"\0"), Layout(len(new))), 0, CODE)


@pytest.mark.parametrize("name", CHANGES)
def test_the_first_update_and_the_hindsight_after_a_sketch_agree(rng, name):
    new = CHANGES[name](rng)
    first = talk(NOISE, new, sketch="verdict")
    if name in SUIT_A_SKETCH:
        assert (first.verdict, first.sink.calls) == (Verdict.SKETCH, 0)
        assert first.bytes < 9000
    else:
        assert first.sink.built == new

    decoder, outcome = decoder_for(NOISE, new), Rows(4, 64)
    while isinstance(outcome, Rows):
        outcome = attempt(decoder, new, outcome)
    assert sketch_was_cheaper(NOISE, outcome, CODE) == (name in SUIT_A_SKETCH)


@pytest.mark.parametrize("name", ["pages", "growth"])
def test_a_verdict_names_just_the_rows_that_decode(rng, name):
    new = CHANGES[name](rng)
    rows = talk(NOISE, new, sketch="verdict").asker.rows
    change = attempt(decoder_for(NOISE, new), new, rows)
    assert isinstance(change, Change)
    assert rows.sketch == len(change.blocks) + 2


def test_a_failed_attempt_tells_whether_the_change_is_in_place(rng):
    for new, has_clue in (with_pages_rewritten(rng, NOISE, 20), True), (NOISE[1:] + b"!", False):
        decoder = decoder_for(NOISE, new)
        assert not isinstance(attempt(decoder, new, Rows(4, 64)), Change)
        assert decoder.has_clue == has_clue


@pytest.mark.parametrize("share", [0.003, 0.01, 0.03])
@pytest.mark.parametrize("growth", [0, -5001, 3])
def test_the_inline_sketch_costs_less_than_the_rows_for_the_fullest_lane(rng, share, growth):
    old = NOISE[: 4 * MIB]
    new = (with_symbols_changed(rng, old, share) + b"end")[: len(old) + growth]
    outcome = update(old, new, sketch="inline")
    mean = share * 1024
    assert outcome.used_sketch
    assert outcome.bytes < 4096 * (2 * (mean + 3.5 * mean**0.5) + 2) + 20_000
    assert outcome.rounds <= 11
    assert not update(old, new, sketch="inline", attempt=1, link_rate=10**9).used_sketch


def test_symbols_that_changed_all_over_go_by_sketch_over_loopback_too(rng):
    new = with_symbols_changed(rng, NOISE, 0.01)
    outcome = update(NOISE, new, sketch="inline", link_rate=LOOPBACK_RATE)
    assert outcome.used_sketch
    assert outcome.bytes < len(new) / 10


def test_a_run_that_the_inline_sketch_cannot_carry_is_aligned(rng, monkeypatch):
    monkeypatch.setattr(asking, "RUN_BYTES", 256 << 10)
    new = with_symbols_changed(rng, NOISE, 0.01)
    new = new[:MIB] + NOISE[MIB + 1 : MIB + (256 << 10) + 1] + new[MIB + (256 << 10) :]
    outcome = update(NOISE, new, sketch="inline")
    assert {question.text[0] for question in outcome.answers} >= {0, 2}


def test_scattered_pages_go_inline_for_little_more_than_their_size(rng):
    outcome = update(NOISE, CHANGES["pages"](rng), sketch="inline")
    assert outcome.bytes < 40 * 4096 * 1.05
    assert outcome.sink.written == 40 * 4096
