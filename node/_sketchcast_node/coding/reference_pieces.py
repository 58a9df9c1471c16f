"""The alignment kernels of _native.pyi on numpy, for machines without a compiler."""

from functools import lru_cache

import numpy as np

from _sketchcast_node.coding.arrays import Buffer, Bytes, Hashes, Indices

_WORD = (1 << 64) - 1
_STEPS = 256  # a search rolls many stretches of this length side by side
_AT_ONCE = 1 << 14  # stretches; bounds the temporary arrays


def make_index(data: Buffer, terms: Indices, out: Hashes, extents: Indices, /) -> None:
    windows = _Windows(data, terms, out[:0])
    starts = np.arange(len(out) - 1) * windows.stride
    bounds_before = np.searchsorted(extents, starts, "right")
    holds_data = (bounds_before % 2 == 1) | (
        np.searchsorted(extents, starts + windows.stride) > bounds_before
    )
    out[:] = 0
    out[1:][holds_data] = windows.at(starts[holds_data])
    reach = 1
    while reach < len(out):  # a prefix sum, by doubling
        out[reach:] ^= _with_zeros(windows.modulus, out[:-reach], reach * windows.stride)
        reach *= 2


def hash_windows(
    data: Buffer, terms: Indices, index: Hashes, starts: Indices, out: Hashes, /
) -> None:
    out[:] = _Windows(data, terms, index).at(starts)


def search(
    data: Buffer, terms: Indices, index: Hashes, ranges: Indices, wanted: Hashes, out: Indices, /
) -> None:
    windows = _Windows(data, terms, index)
    values, numbers = np.unique(wanted, return_inverse=True)
    nowhere = len(windows.stored)
    places, sieve = np.full(len(values), nowhere), np.zeros(1 << 20, bool)
    sieve[values >> 44] = True
    leaving = _with_zeros(windows.modulus, windows.of_byte, windows.length)
    counts = -((ranges[::2] - ranges[1::2]) // _STEPS)
    numbers_within = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    starts = np.repeat(ranges[::2], counts) + _STEPS * numbers_within
    stops = np.repeat(ranges[1::2], counts)
    for first in range(0, len(starts), _AT_ONCE):
        at, stop = starts[first : first + _AT_ONCE], stops[first : first + _AT_ONCE]
        h = windows.at(at)
        for _ in range(min(_STEPS, (stop - at).max())):
            some = np.flatnonzero(sieve[h >> 44] & (at < stop))
            if len(some):
                slots = np.searchsorted(values, h[some]) % len(values)
                hit = values[slots] == h[some]
                np.minimum.at(places, slots[hit], at[some[hit]])
            h = windows.append_byte(h, at + windows.length)
            h ^= leaving[windows.stored.take(at, mode="clip")]
            at = at + 1
    out[:] = np.where(places < nowhere, places, -1)[numbers]


def join(terms: Indices, parts: Hashes, out: Hashes, /) -> None:
    out[:] = 0
    for column in parts.reshape(len(out), -1).T if len(out) else ():
        out[:] = _with_zeros(int(terms[0]) & _WORD, out, int(terms[1])) ^ column


def irreducible(terms: Hashes, /) -> None:
    bits = int(terms[1])
    low = (int(terms[0]) | 1) % (1 << bits)
    while not _is_irreducible(1 << bits | low, bits):
        low = (low + 2) % (1 << bits)
    terms[0] = low


def move(data: Buffer, starts: Indices, places: Indices, lengths: Indices, out: Bytes, /) -> None:
    stored = np.frombuffer(data, np.uint8)
    for start, at, length in zip(starts.tolist(), places.tolist(), lengths.tolist(), strict=True):
        part = stored[start : start + length]
        out[at : at + len(part)] = part


class _Windows:
    def __init__(self, data: Buffer, terms: Indices, index: Hashes) -> None:
        self.stored, self._index = np.frombuffer(data, np.uint8), index
        self.modulus, self.stride, self.length = int(terms[0]) & _WORD, int(terms[1]), int(terms[2])
        self.of_byte = _with_zeros(self.modulus, np.arange(256, dtype=np.uint64), 8)

    def at(self, starts: Indices) -> Hashes:
        size, out = len(self.stored), np.zeros(len(starts), np.uint64)
        whole = starts + self.length <= size
        out[whole] = self._within(starts[whole], self.length)
        for i in np.flatnonzero(~whole & (starts < size)):
            stored = size - int(starts[i])
            h = self._within(starts[i : i + 1], stored)
            out[i : i + 1] = _with_zeros(self.modulus, h, self.length - stored)
        return out

    def append_byte(self, h: Hashes, at: Indices) -> Hashes:
        entering = self.stored.take(at, mode="clip")
        return np.asarray(h << 8 ^ self.of_byte[h >> 56 ^ entering], np.uint64)

    def _within(self, starts: Indices, length: int) -> Hashes:
        if len(self._index) and length > self.stride:
            before = _with_zeros(self.modulus, self._prefixes(starts), length)
            return self._prefixes(starts + length) ^ before
        if length > 8 and len(starts) < _AT_ONCE:  # halves make for fewer and longer steps
            half = length // 2
            first, second = self._within(np.append(starts, starts + half), half).reshape(2, -1)
            h = _with_zeros(self.modulus, first, half) ^ second
            return self.append_byte(h, starts + length - 1) if length % 2 else h
        h = np.zeros(len(starts), np.uint64)
        for offset in range(length):
            h = self.append_byte(h, starts + offset)
        return h

    def _prefixes(self, stops: Indices) -> Hashes:
        numbers, extra = np.divmod(stops, self.stride)
        h, at = self._index[numbers], stops - extra
        for bit in range(int(extra.max(initial=0)).bit_length()):
            some, length = np.flatnonzero(extra >> bit & 1), 1 << bit
            if len(some):
                h[some] = _with_zeros(self.modulus, h[some], length) ^ self._within(
                    at[some], length
                )
                at[some] += length
        return h


def _with_zeros(modulus: int, hashes: Hashes, count: int) -> Hashes:
    tables = _zero_tables(modulus, count)
    digits = np.ascontiguousarray(hashes, "<u8").view(np.uint8).reshape(-1, 8)
    return np.asarray(np.bitwise_xor.reduce(tables[np.arange(8), digits], axis=1), np.uint64)


@lru_cache(256)
def _zero_tables(modulus: int, count: int) -> Hashes:
    """For each byte of a hash, what its 256 values become when `count` zeros are appended."""
    full, power = 1 << 64 | modulus, 1
    for digit in f"{8 * count:b}":
        power = _remainder(_square(power) << int(digit), full)
    of_bit = np.array([_remainder(power << i, full) for i in range(64)], np.uint64).reshape(8, 8)
    tables = np.zeros((8, 256), np.uint64)
    for bit in range(8):
        tables[:, 1 << bit : 2 << bit] = tables[:, : 1 << bit] ^ of_bit[:, bit, None]
    return tables


def _square(a: int) -> int:
    return int(f"{a:b}", 4)  # over GF(2), squaring doubles every exponent


def _remainder(a: int, divisor: int) -> int:
    while (excess := a.bit_length() - divisor.bit_length()) >= 0:
        a ^= divisor << excess
    return a


def _is_irreducible(polynomial: int, bits: int) -> bool:
    power = 2
    for _ in range(bits // 2):
        power = _remainder(_square(power), polynomial)
        a, b = polynomial, power ^ 2
        while b:
            a, b = b, _remainder(a, b)
        if a != 1:
            return False
    return True
