"""The answers about one version that a node keeps: small ones in memory, others in a nameless file.

An answer is cut into rows of one symbol per stripe. The source and terminals keep the plain
bytes, and a relay keeps its own stripes of them.
"""

import threading
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from _sketchcast_node.coding.arrays import Matrix
from _sketchcast_node.coding.network import matmul
from _sketchcast_node.coding.network import mix as select_stripes
from _sketchcast_node.disk.files import Staged

_PAGE = 4096  # answers do not share one, so that each can be freed
_SMALL_BYTES = 128 << 10
_MEMORY_BYTES = 512 << 10  # for all the small answers about one version


class _Place(NamedTuple):
    offset: int
    room: int
    size: int


class Answers:
    """Methods may be called from several threads. They block unless the answer `is_in_memory`."""

    def __init__(self, scratch: Path, stripes: int, g: int) -> None:
        self._scratch, self._stripes, self._g = scratch, stripes, g
        self._small: dict[int, tuple[bytearray, int]] = {}  # the rows of each, and its size
        self._small_bytes = 0
        self._small_lock = threading.Lock()  # never held while waiting for the disk
        self._file: Staged | None = None
        self._places: dict[int, _Place] = {}
        self._forgotten: list[int] = []
        self._end = 0
        self._lock = threading.Lock()
        self._on_disk: set[int] = set()  # the slots that have a place, or are about to get one

    def is_in_memory(self, slot: int, size: int) -> bool:
        """Does not block. The first call for a slot settles where its answer is kept."""
        with self._small_lock:
            if slot not in self._small and slot not in self._on_disk:
                room = self._room(size)
                if size <= _SMALL_BYTES and self._small_bytes + room <= _MEMORY_BYTES:
                    self._small[slot] = bytearray(room), size
                    self._small_bytes += room
                else:
                    self._on_disk.add(slot)
            return slot in self._small

    def put(self, slot: int, answer: bytes) -> None:
        self._store(slot, len(answer), 0, memoryview(answer))

    def get(self, slot: int) -> bytes:
        if small := self._small.get(slot):
            return bytes(small[0][: small[1]])
        place = self._places.get(slot)
        return self._file.read(place.offset, place.size) if self._file and place else b""

    def write(
        self, slot: int, size: int, start: int, pieces: Sequence[Matrix], mix: Matrix
    ) -> None:
        """Store `mix` times the pieces, which lie side by side."""
        rows = _mixed(mix, pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1))
        self._store(slot, size, 2 * self._stripes * start, rows.reshape(-1).view(np.uint8).data)

    def read(self, slot: int, start: int, stop: int, mix: Matrix) -> Matrix:
        """`mix` times the stored rows."""
        first, count = 2 * self._stripes * start, 2 * self._stripes * (stop - start)
        data: bytes | bytearray
        if small := self._small.get(slot):
            data = small[0][first : first + count]
        else:
            assert self._file
            data = self._file.read(self._places[slot].offset + first, count)
        return _mixed(mix, np.frombuffer(data, "<u2").reshape(-1, self._stripes))

    def forget(self, slot: int) -> None:
        """Does not block. Room on the disk is freed when the next answer needs some."""
        with self._small_lock:
            if small := self._small.pop(slot, None):
                self._small_bytes -= len(small[0])
            elif slot in self._on_disk:
                self._on_disk.remove(slot)
                self._forgotten.append(slot)

    def _room(self, size: int) -> int:
        return 2 * self._stripes * -(-size // (2 * self._g))

    def _store(self, slot: int, size: int, offset: int, data: memoryview) -> None:
        if self.is_in_memory(slot, size):
            self._small[slot][0][offset : offset + len(data)] = data
        else:
            file, place = self._place(slot, size)
            file.write(place.offset + offset, data)

    def _place(self, slot: int, size: int) -> tuple[Staged, _Place]:
        with self._lock:
            if self._file is None:
                self._scratch.mkdir(mode=0o700, parents=True, exist_ok=True)
                self._file = Staged(self._scratch)
            while self._forgotten:
                if old := self._places.pop(self._forgotten.pop(), None):
                    self._file.punch(old.offset, old.room)
            if slot not in self._places:
                room = -(-self._room(size) // _PAGE) * _PAGE
                self._places[slot] = _Place(self._end, room, size)
                self._end += room
            return self._file, self._places[slot]


def _mixed(mix: Matrix, rows: Matrix) -> Matrix:
    """Rows this narrow would starve the kernel, so it gets each stripe as one wide row."""
    if (mix.sum(axis=1) == 1).all():
        return np.ascontiguousarray(select_stripes(mix, rows, 1))
    return np.ascontiguousarray(matmul(mix, np.ascontiguousarray(rows.T)).T)
