"""A new version of a file while it is put together, held as its difference from the old one.

What is new goes into a sparse, nameless file, at its final offsets. What stays where it was is only
noted. So a small change costs little until the end, when it can be patched into any file that
equals the old one. A large change is completed in the nameless file itself.
"""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from _sketchcast_node.coding.arrays import Buffer
from _sketchcast_node.disk import ranges
from _sketchcast_node.disk.files import OpenFile, Staged, row_runs
from _sketchcast_node.disk.hashing import hash_private, new_hasher
from _sketchcast_node.disk.ranges import Ranges
from _sketchcast_node.disk.reading import PIECE_BYTES, extents, hash_zeros

_SMALL_SHARE = 1 / 4  # of the file. A larger change is not worth writing twice
_WRITEBACK_BYTES = 8 << 20


class Draft:
    """An alignment's Sink: `size` zeros at first. `durable` says that it will have to be synced."""

    def __init__(
        self,
        folder: Path,
        size: int,
        old: OpenFile | None,
        *,
        aside: Path | None = None,
        durable: bool = True,
    ) -> None:
        self.size, self._old, self._aside, self._durable = size, old, aside, durable
        self.file = Staged(folder, size, aside=aside)
        self.written: Ranges = []  # to `file`, in the order of writing
        self.is_cloned = False  # `fresh` made a reflink
        self._kept: Ranges = []
        self._old_data = list(extents(old.fd, os.fstat(old.fd).st_size)) if old else []
        self._changed: Ranges | None = None
        self._count = self._flushed = 0  # bytes written
        # Without an old copy, bytes mostly come in order, and are hashed as they come.
        self._hasher, self._hashed = None if old else new_hasher(0), 0

    def copy(self, at: int, start: int, length: int) -> None:
        if at == start:
            ranges.add(self._kept, at, at + length)
            return
        assert self._old
        for low, high in ranges.within(self._old_data, start, start + length):
            to, flows = at + low - start, self._is_large(high - low)
            self.file.copy_range(self._old.fd, low, high - low, to, writeback=flows)
            self._wrote(to, high - low)

    def write(self, at: int, data: Buffer) -> None:
        view = (data.data if isinstance(data, np.ndarray) else memoryview(data)).cast("B")
        if self._hasher and at >= self._hashed:
            hash_zeros(self._hasher, at - self._hashed)
            self._hasher.update(view)
            self._hashed = at + len(view)
        else:
            self._hasher = None
        self.file.write(at, view)
        self._wrote(at, len(view))

    def xor_rows(self, where: NDArray[np.integer], rows: NDArray[np.uint16]) -> None:
        """Add rows[i] to row where[i] of the old copy. `where` is sorted. No row comes twice."""
        assert self._old
        for offset, run in row_runs(where, rows, self.size):
            self.write(offset, run ^ np.frombuffer(self._old.read(offset, len(run)), np.uint8))

    # Once it is complete

    @property
    def changed(self) -> Ranges:
        """Where it may differ from the old copy, when that is cut or padded to its size."""
        if self._changed is None:
            old_data = list(ranges.within(self._old_data, 0, self.size))
            zeroed = ranges.minus(old_data, ranges.union(self._kept))
            self._changed = ranges.union([*self.written, *zeroed])
        return self._changed

    @property
    def is_small(self) -> bool:
        return self._old is not None and ranges.total(self.changed) <= _SMALL_SHARE * self.size

    def patch(self, staged: Staged) -> None:
        """Turn a file that equals the old copy into the new version."""
        staged.resize(self.size)
        mirror(self.file, staged, self.changed)

    def fresh(self) -> Staged:
        """The new version, in a file of its own."""
        if self._old and self.is_small:
            staged = Staged(self.file.folder, self.size, aside=self._aside)
            self.is_cloned = staged.clone(self._old.fd)
            if not self.is_cloned:
                self._fill(staged, ranges.within(self._old_data, 0, self.size))
            self.patch(staged)
            return staged
        old_data = list(ranges.within(self._old_data, 0, self.size))
        self._fill(self.file, ranges.minus(old_data, self.changed))
        return self.file

    def digest(self, staged: Staged) -> bytes:
        """Of what `fresh` returned, or `patch` was given."""
        if self._hasher and staged is self.file:
            return hash_private(self._hasher.copy(), staged.fd, self._hashed, self.size)
        return hash_private(new_hasher(self.size), staged.fd, 0, self.size)

    def _fill(self, staged: Staged, spans: Iterable[tuple[int, int]]) -> None:
        for start, stop in spans:
            assert self._old
            staged.copy_range(self._old.fd, start, stop - start, start, writeback=self._durable)

    def _is_large(self, more: int) -> bool:
        """Whether `file` will be the new copy, so that the disk may as well start on it."""
        is_large = self._old is None or self._count + more > _SMALL_SHARE * self.size
        return self._durable and is_large

    def _wrote(self, at: int, count: int) -> None:
        ranges.add(self.written, at, at + count)
        self._count += count
        if self._count - self._flushed >= _WRITEBACK_BYTES and self._is_large(0):
            self._flushed = self._count
            self.file.start_writeback()


def mirror(source: OpenFile, target: Staged, spans: Ranges) -> None:
    """Make `target` equal `source` in these ranges."""
    for start, stop in spans:
        for offset in range(start, stop, PIECE_BYTES):
            target.overwrite(offset, source.read(offset, min(PIECE_BYTES, stop - offset)))
