"""The bytes of one version: reading them safely, and hashing any window of them."""

import threading
from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np
from blake3 import blake3

from _sketchcast_node.alignment.spans import Spans
from _sketchcast_node.coding import kernels
from _sketchcast_node.coding.arrays import Buffer, Bytes, Hashes, Indices, power_of_two

Extents = Iterable[tuple[int, int]] | None  # the (start, stop) ranges of a file that are not holes

_LEAST_STRIDE = 1024
_MOST_INDEX_ENTRIES = 1 << 20
_KEPT_HASHERS = 4
_NO_INDEX = np.zeros(0, np.uint64)


class Polynomial(NamedTuple):
    """x^bits + low, over GF(2). It defines a hash of so many bits: the CRC with this polynomial."""

    bits: int
    low: int

    @staticmethod
    def draw(salt: int, attempt: int, bits: int) -> "Polynomial":
        """An irreducible one, so that no pattern in the data can favour collisions."""
        seed = int.from_bytes(blake3(f"alignment {salt} {attempt} {bits}".encode()).digest(8))
        terms = np.array([seed, bits], np.uint64)
        kernels.backend.irreducible(terms)
        return Polynomial(bits, int(terms[0]))

    def terms(self, *lengths: int) -> Indices:
        """The argument that the kernels take."""
        return np.array([self.low << 64 - self.bits, *lengths], np.uint64).view(np.int64)

    def join(self, parts: Hashes, length: int) -> Hashes:
        """For each row of hashes of pieces of this length, the hash of the pieces end to end."""
        out = np.empty(len(parts), np.uint64)
        kernels.backend.join(self.terms(length), parts.ravel(), out)
        return out


class Content:
    """A buffer, followed by endless zeros.

    Only the kernels touch it. They turn the SIGBUS of a mapped file that shrank into an OSError.
    """

    def __init__(self, data: Buffer, extents: Extents = None) -> None:
        self.data = data
        self.size = data.nbytes if isinstance(data, np.ndarray | memoryview) else len(data)
        self.filled = Spans.one(0, self.size)  # all else is zeros
        if extents is not None:
            bounds = np.fromiter(chain.from_iterable(extents), np.int64)
            self.filled = Spans.merged(bounds[::2], bounds[1::2]).clipped(0, self.size)
        self.is_sparse = self.filled.total < self.size
        self._hashers: dict[Polynomial, Hasher] = {}
        self._lock = threading.Lock()

    def read(self, spans: Spans) -> Bytes:
        """The bytes of these spans, end to end."""
        out = np.zeros(spans.total, np.uint8)
        places = spans.packed.starts
        if self.is_sparse:
            which, _, stored = spans.overlaps(self.filled)
            places, spans = places[which] + stored.starts - spans.starts[which], stored
        self.move(spans.starts, places, spans.lengths, out)
        return out

    def move(self, starts: Indices, places: Indices, lengths: Indices, out: Bytes) -> None:
        """Copy ranges to their places in `out`, which must hold zeros there."""
        kernels.backend.move(self.data, np.ascontiguousarray(starts), places, lengths, out)

    def hasher(self, polynomial: Polynomial) -> "Hasher":
        with self._lock:
            hasher = self._hashers.pop(polynomial, None) or Hasher(
                self.data, self.size, self.filled, polynomial
            )
            self._hashers[polynomial] = hasher
            if len(self._hashers) > _KEPT_HASHERS:
                # Drop the oldest one, but spare those that have paid for an index.
                others = list(self._hashers.values())[:-1]
                del self._hashers[min(others, key=lambda other: other.is_indexed).polynomial]
            return hasher


class Hasher:
    """Hashes with one polynomial.

    Once that has cost half a pass over the data, it makes an index: the hash of every prefix
    whose length is a multiple of the stride. From then on a window of any length costs about one
    stride, so the data is read once however many levels and receivers there are.
    """

    def __init__(self, data: Buffer, size: int, filled: Spans, polynomial: Polynomial) -> None:
        self.polynomial, self._data, self._size, self._filled = polynomial, data, size, filled
        self._stride = max(_LEAST_STRIDE, power_of_two(size // _MOST_INDEX_ENTRIES))
        self._index, self._spent = _NO_INDEX, 0
        self._lock = threading.Lock()

    @property
    def is_indexed(self) -> bool:
        return len(self._index) > 0

    def make_index(self) -> None:
        with self._lock:
            if not self.is_indexed:
                index = np.empty(self._size // self._stride + 1, np.uint64)
                terms = self.polynomial.terms(self._stride, self._stride)
                kernels.backend.make_index(self._data, terms, index, self._filled.bounds)
                self._index = index

    def hashes(self, starts: Indices, length: int) -> Hashes:
        out, terms = np.empty(len(starts), np.uint64), self.polynomial.terms(self._stride, length)
        index = self._index_for(len(starts), length)
        kernels.backend.hash_windows(self._data, terms, index, np.ascontiguousarray(starts), out)
        return out

    def search(self, starts: Spans, length: int, wanted: Hashes) -> Indices:
        """For each hash, the first of these offsets where a window has it; -1 if there is none."""
        starts = starts.clipped(0, self._size - length + 1)
        out = np.full(len(wanted), -1, np.int64)
        if len(starts) and len(wanted):
            terms, index = (
                self.polynomial.terms(self._stride, length),
                self._index_for(len(starts), length),
            )
            kernels.backend.search(self._data, terms, index, starts.bounds, wanted, out)
        return out

    def _index_for(self, count: int, length: int) -> Hashes:
        with self._lock:
            self._spent += count * max(length - self._stride, 0)
        if length > self._stride and 2 * self._spent > self._filled.total:
            self.make_index()
        return self._index
