"""The kernels of alignment, held to the definition of a CRC on every implementation."""

import numpy as np
import pytest

from _sketchcast_node.alignment.content import Content, Polynomial
from _sketchcast_node.alignment.spans import Spans
from tests.alignment.support import crc

WIDTHS = [8, 23, 48, 64]


def window(data, start, length):
    return data[start : start + length].ljust(length, b"\0")


@pytest.mark.parametrize("bits", WIDTHS)
def test_windows_hash_alike_with_and_without_an_index(backend, rng, bits):
    data, polynomial = rng.bytes(9000), Polynomial.draw(1, 0, bits)
    hasher = Content(data).hasher(polynomial)
    for length in 1, 7, 64, 191, 1030, 3000, 1030, 9100:
        starts = np.array([0, 1024, *rng.integers(0, 9000, 3), 8999, 9000, 2**40])
        expected = [crc(window(data, at, length), polynomial) for at in starts.tolist()]
        assert (hasher.hashes(starts, length) >> 64 - bits).tolist() == expected
    assert hasher.is_indexed


def test_an_index_reads_no_hole(backend, rng):
    data = bytearray(40_000)
    extents = [(3000, 3100), (3100, 5000), (20_480, 21_504), (39_990, 40_000)]
    for start, stop in extents:
        data[start:stop] = rng.bytes(stop - start)
    polynomial, starts = Polynomial.draw(2, 0, 40), np.array([0, 4000, 20_000])
    expected = [crc(window(bytes(data), at, 20_000), polynomial) << 24 for at in starts]
    data[10_000] = 1  # would show if it were read
    assert Content(data, extents).hasher(polynomial).hashes(starts, 20_000).tolist() == expected


@pytest.mark.parametrize("bits", WIDTHS)
@pytest.mark.parametrize("length", [1, 32, 1500])
def test_a_search_finds_the_first_window_with_each_hash(backend, rng, bits, length):
    data = rng.bytes(2500) + b"abc" * 700 + bytes(1600)
    hasher = Content(data).hasher(Polynomial.draw(3, 0, bits))
    every = hasher.hashes(np.arange(len(data) - length + 1), length)
    bounds = np.sort(rng.choice(len(data), 12, replace=False))
    for ranges in Spans(bounds[::2], bounds[1::2]), Spans.one(0, len(data)), Spans.one(7, 8):
        wanted = np.append(every[rng.integers(0, len(every), 60)], every[[0, 7, -1, -1]])
        wanted[0] ^= np.uint64(1 << 63)
        allowed = ranges.holds(np.arange(len(every)))
        expected = [next(iter(np.flatnonzero(allowed & (every == h))), -1) for h in wanted]
        assert hasher.search(ranges, length, wanted).tolist() == expected


def test_hashes_of_parts_join_to_that_of_the_whole(backend, rng):
    polynomial = Polynomial.draw(4, 0, 45)
    hasher = Content(rng.bytes(1000)).hasher(polynomial)
    parts = hasher.hashes(np.arange(0, 1024, 32), 32).reshape(8, 4)
    assert np.array_equal(polynomial.join(parts, 32), hasher.hashes(np.arange(0, 1024, 128), 128))


def test_drawn_polynomials_have_no_factor(backend):
    def divides(factor, number):
        while number.bit_length() >= factor.bit_length():
            number ^= factor << number.bit_length() - factor.bit_length()
        return not number

    drawn = {Polynomial.draw(salt, 0, bits) for salt in range(12) for bits in (8, 12, 15)}
    assert len(drawn) > 28
    for bits, low in drawn:
        assert not any(divides(factor, 1 << bits | low) for factor in range(2, 256))
    # Checked with galois. Every build must draw the same, or equal copies would not ask alike.
    assert [Polynomial.draw(5, 0, bits).low for bits in (40, 64)] == [
        0x2504825CDB,
        0xE61D2500E273345,
    ]


def test_reading_pads_with_zeros(backend):
    spans = Spans(np.array([1, 4, 100]), np.array([3, 8, 101]))
    assert Content(b"abcdef").read(spans).tobytes() == b"bcef\0\0\0"
    assert Content(b"abcdef", [(0, 2), (5, 9)]).read(spans).tobytes() == b"b\0\0f\0\0\0"
