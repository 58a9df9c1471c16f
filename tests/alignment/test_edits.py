"""Any edit ends in the new version, for about as many bytes as it changed."""

import numpy as np
import pytest

from _sketchcast_node.alignment import hashing, packing
from _sketchcast_node.alignment.dialogue import Verdict
from _sketchcast_node.alignment.file import compresses
from _sketchcast_node.coding import kernels, reference_pieces
from tests.alignment.support import EDITS, edited, random_pair, talk, text, update

MIB = 1 << 20


def noise(rng, size):
    return rng.bytes(size)


@pytest.mark.parametrize(
    "seeds", [range(60), pytest.param(range(60, 1200), marks=pytest.mark.slow)]
)
def test_random_edits_of_noise_zeros_and_periodic_data(seeds):
    for seed in seeds:
        old, new = random_pair(np.random.default_rng(seed))
        outcome = update(old, new, salt=seed, sketch=("never", "inline")[seed % 2], link_rate=10**9)
        assert outcome.rounds <= 11, seed
        assert outcome.bytes <= 1.2 * len(new) + 2000, seed


@pytest.mark.parametrize("kind", EDITS)
def test_an_edit_costs_little_more_than_its_new_bytes(rng, kind):
    new = old = rng.bytes(4 * MIB)
    for _ in range(3):
        new = edited(rng, new, kind, 50_000, noise)
    fresh = 150_000 if kind in ("insert", "overwrite") else 0
    assert update(old, new).bytes < 1.04 * fresh + 4000


def test_shuffled_records_are_found(rng):
    records = [rng.bytes(n) for n in rng.integers(2000, 6000, 300)]
    shuffled = b"".join(records[i] for i in rng.permutation(300))
    assert update(b"".join(records), shuffled).bytes < 300 * 160


def test_dense_edits_are_told_from_new_content(rng):
    old = rng.bytes(MIB)
    dense = b"+".join(old[at : at + 300] for at in range(0, MIB, 300))
    alone = update(old, dense).bytes
    assert alone < 0.25 * MIB
    assert update(old, rng.bytes(MIB) + dense).bytes < 1.15 * alone + 1.01 * MIB


@pytest.mark.parametrize("period", [1, 2, 255, 4096, 65537])
def test_periodic_data(rng, period):
    old = (b"x" + rng.bytes(period - 1)) * (MIB // period)
    assert update(old, old[:300_001] + b"odd" + old[300_001:] + old).bytes < 3000


def test_data_that_defeats_hashes_modulo_a_power_of_two():
    """Every polynomial hash modulo 2^64 gives the Thue-Morse word and its complement one value."""
    word = np.bitwise_count(np.arange(1 << 17)) % 2
    update(word.astype(np.uint8).tobytes(), (1 - word).astype(np.uint8).tobytes())


def test_runs_of_zeros_are_neither_sent_nor_written(rng):
    old = rng.bytes(100_000)
    outcome = update(old, old[:50_000] + bytes(8 * MIB) + old[50_000:] + bytes(MIB))
    assert outcome.bytes < 3000
    assert outcome.sink.written < 2000


@pytest.mark.parametrize("size", [0, 1, 31, 1023, 1024, 1025, 4097])
def test_small_sizes(rng, size):
    new = rng.bytes(size)
    for old in b"", b"x", new, new[1:], new + b"more", rng.bytes(5000):
        outcome = update(old, new, sketch="inline")
        assert size >= 1024 or outcome.rounds == min(size, 1)


def test_an_equal_copy_takes_one_question_and_one_call(rng):
    data = rng.bytes(MIB + 5)
    outcome = update(data, data, sketch="verdict")
    assert (len(outcome.answers), outcome.sink.calls, outcome.sink.written) == (1, 1, 0)


def test_an_unrelated_copy_is_given_up_early(rng, monkeypatch):
    rolled, search = [], kernels.backend.search

    def counting(data, terms, index, ranges, *rest):
        rolled.append((ranges[1::2] - ranges[::2]).sum())
        search(data, terms, index, ranges, *rest)

    monkeypatch.setattr(kernels.backend, "search", counting)
    outcome = update(rng.bytes(16 * MIB), rng.bytes(16 * MIB), sketch="verdict")
    assert outcome.rounds <= 4
    assert outcome.bytes < 16 * MIB * 1.002
    assert sum(rolled) < 12 * MIB


def test_a_first_version_costs_what_zstd_does_in_one_round_trip(rng):
    for new in text(rng, 300_000), rng.bytes(700_000) * 14:
        assert compresses(new)
        outcome = update(b"", new)
        assert outcome.rounds == 1
        assert outcome.bytes < 1.03 * len(packing.zstd.compress(new, 3))


def test_noise_does_not_compress_even_among_zeros(rng):
    data = rng.bytes(2 * MIB)
    assert not compresses(b"")
    assert not compresses(data)
    assert not compresses(data + bytes(30 * MIB) + data[::-1])
    assert not compresses(data + bytes(30 * MIB), [(0, len(data))])
    assert compresses(b"".join(data[at : at + 8192] + bytes(8192) for at in range(0, MIB, 8192)))


def test_equal_copies_ask_alike_whatever_the_order_of_answers(rng):
    old = rng.bytes(3 * MIB)
    new = edited(rng, rng.bytes(9 * MIB) + old, "insert", 99) + text(rng, 100_000)

    def some(asked):
        return [asked[i] for i in rng.permutation(len(asked))[: rng.integers(len(asked) + 1)]]

    expected = update(old, new, sketch="inline").answers
    for pick in some, lambda asked: asked[-1:]:
        assert update(bytearray(old), new, sketch="inline", pick=pick).answers == expected


def test_numpy_asks_what_the_compiled_kernels_ask(monkeypatch):
    pairs = [random_pair(np.random.default_rng(seed), 14) for seed in range(4)]
    expected = [update(*pair).answers for pair in pairs]
    monkeypatch.setattr(kernels, "backend", reference_pieces)
    assert [update(*pair).answers for pair in pairs] == expected


def test_a_false_match_is_mended_by_another_attempt(rng, monkeypatch):
    monkeypatch.setattr(hashing, "SAFETY_BITS", -15)
    old, misled = rng.bytes(200_000), 0
    for salt in range(6):
        new = edited(rng, edited(rng, old, "move", 5000), "insert", 3000, noise)
        first = talk(old, new, salt=salt)
        assert first.verdict is Verdict.COMPLETE
        misled += first.sink.built != new
        assert update(old, new, salt=salt, attempt=2).bytes < 8000
    assert misled >= 4
