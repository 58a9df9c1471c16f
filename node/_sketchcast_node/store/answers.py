"""The answers about one version that a node keeps, in a nameless file.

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


class _Place(NamedTuple):
    offset: int
    room: int
    size: int


class Answers:
    """All methods block, and may be called from several threads."""

    def __init__(self, scratch: Path, stripes: int, g: int) -> None:
        self._scratch, self._stripes, self._g = scratch, stripes, g
        self._file: Staged | None = None
        self._places: dict[int, _Place] = {}
        self._forgotten: list[int] = []
        self._end = 0
        self._lock = threading.Lock()

    def put(self, slot: int, answer: bytes) -> None:
        file, place = self._place(slot, len(answer))
        file.write(place.offset, answer)

    def get(self, slot: int) -> bytes:
        place = self._places.get(slot)
        return self._file.read(place.offset, place.size) if self._file and place else b""

    def write(
        self, slot: int, size: int, start: int, pieces: Sequence[Matrix], mix: Matrix
    ) -> None:
        """Store `mix` times the pieces, which lie side by side."""
        file, place = self._place(slot, size)
        rows = _mixed(mix, pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1))
        file.write(place.offset + 2 * self._stripes * start, rows.reshape(-1).view(np.uint8).data)

    def read(self, slot: int, start: int, stop: int, mix: Matrix) -> Matrix:
        """`mix` times the stored rows."""
        assert self._file
        row_bytes = 2 * self._stripes
        offset = self._places[slot].offset + start * row_bytes
        data = self._file.read(offset, (stop - start) * row_bytes)
        return _mixed(mix, np.frombuffer(data, "<u2").reshape(-1, self._stripes))

    def forget(self, slot: int) -> None:
        """Does not block. The room is freed when the next answer needs some."""
        self._forgotten.append(slot)

    def _place(self, slot: int, size: int) -> tuple[Staged, _Place]:
        with self._lock:
            if self._file is None:
                self._scratch.mkdir(mode=0o700, parents=True, exist_ok=True)
                self._file = Staged(self._scratch)
            while self._forgotten:
                if old := self._places.pop(self._forgotten.pop(), None):
                    self._file.punch(old.offset, old.room)
            if slot not in self._places:
                rows = -(-size // (2 * self._g))
                room = -(-2 * self._stripes * rows // _PAGE) * _PAGE
                self._places[slot] = _Place(self._end, room, size)
                self._end += room
            return self._file, self._places[slot]


def _mixed(mix: Matrix, rows: Matrix) -> Matrix:
    """Rows this narrow would starve the kernel, so it gets each stripe as one wide row."""
    if (mix.sum(axis=1) == 1).all():
        return np.ascontiguousarray(select_stripes(mix, rows, 1))
    return np.ascontiguousarray(matmul(mix, np.ascontiguousarray(rows.T)).T)
