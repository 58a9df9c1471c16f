"""A new version of a file while it is put together, held as its difference from the old one.

What is new goes into a sparse, nameless file, at its final offsets. What stays where it was is only
noted. So a small change costs little until the end, when it can be patched into any file that
equals the old one. A large change is completed in the nameless file itself.

Old bytes that have *moved* are copied as they are told, unless there is a file to patch. Then they
too are only noted.
"""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from _sketchcast_node.coding.arrays import Buffer
from _sketchcast_node.disk import ranges
from _sketchcast_node.disk.files import OpenFile, Staged, row_runs
from _sketchcast_node.disk.hashing import Follower, digest_of_private
from _sketchcast_node.disk.ranges import Ranges
from _sketchcast_node.disk.reading import PIECE_BYTES, extents

_SMALL_SHARE = 1 / 4  # of the file. A larger change is not worth writing twice
_WRITEBACK_BYTES = 8 << 20


class Draft:
    """An alignment's Sink: `size` zeros at first.

    `durable` says that it will have to be synced, and `notes_moves` that there is a file to patch.
    """

    def __init__(
        self,
        folder: Path,
        size: int,
        old: OpenFile | None,
        *,
        aside: Path | None = None,
        durable: bool = True,
        notes_moves: bool = False,
    ) -> None:
        self.size, self._old, self._aside, self._durable = size, old, aside, durable
        self.file = Staged(folder, size, aside=aside)
        self.written: Ranges = []  # to `file`, in the order of writing
        self.is_cloned = False  # `fresh` made a reflink
        self._kept: Ranges = []
        self._notes_moves = notes_moves
        self._moves: list[tuple[int, int, int]] = []  # a range of the old copy, and its shift
        self._new_bytes = 0
        self._old_data = list(extents(old.fd, os.fstat(old.fd).st_size)) if old else []
        self._changed: Ranges | None = None
        self._count = self._flushed = 0  # bytes written
        self._is_large = False
        self._reached: int | None = 0  # the end of the last range, while they all come in order
        self._follower: Follower | None = None

    def copy(self, at: int, start: int, length: int) -> None:
        self._note_order(at, length)
        if at == start and not self._follower:
            ranges.add(self._kept, at, at + length)
            return
        spans = list(ranges.within(self._old_data, start, start + length))
        if self._notes_moves and not self._is_large:
            self._moves += [(*span, at - start) for span in spans]
            return
        self._expect(ranges.total(spans))
        self._copy(spans, at - start)

    def write(self, at: int, data: Buffer) -> None:
        view = (data.data if isinstance(data, np.ndarray) else memoryview(data)).cast("B")
        self._note_order(at, len(view))
        self._expect(len(view))
        self._new_bytes += len(view)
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
            self._changed = ranges.union([*self.written, *zeroed, *self._moved])
        return self._changed

    @property
    def is_small(self) -> bool:
        """Whether it is worth patching into another file, and so writing its new bytes twice."""
        unmoved = ranges.total(self.changed) - ranges.total(self._moved)
        return self._old is not None and unmoved <= _SMALL_SHARE * self.size

    @property
    def is_mostly_old(self) -> bool:
        """Whether most of its bytes come from the old copy, in their places or moved."""
        return self._old is not None and self._new_bytes <= _SMALL_SHARE * self.size

    def patch(self, staged: Staged) -> None:
        """Turn a file that equals the old copy, except in `changed`, into the new version."""
        staged.resize(self.size)
        mirror(self.file, staged, ranges.minus(self.changed, self._moved))
        self._move_into(staged)

    def fresh(self) -> Staged:
        """The new version, in a file of its own."""
        unchanged = ranges.minus(list(ranges.within(self._old_data, 0, self.size)), self.changed)
        if self._old and self.is_small:
            staged = Staged(self.file.folder, self.size, aside=self._aside)
            self.is_cloned = staged.clone(self._old.fd)
            if not self.is_cloned:
                self._fill(staged, unchanged)
            self.patch(staged)
            return staged
        self._fill(self.file, unchanged)
        self._move_into(self.file)
        return self.file

    def digest(self, staged: Staged, *, is_urgent: bool = False) -> bytes:
        """Of what `fresh` returned, or `patch` was given."""
        follower, self._follower = self._follower, None
        if follower and staged is self.file:
            return follower.digest(self.size)
        return digest_of_private(staged, self.size, is_urgent=is_urgent)

    @property
    def _moved(self) -> Ranges:
        """Where the noted moves go."""
        return ranges.union((start + shift, stop + shift) for start, stop, shift in self._moves)

    def _move_into(self, staged: Staged) -> None:
        unflushed = 0
        for start, stop, shift in self._moves:
            assert self._old
            staged.copy_range(self._old.fd, start, stop - start, start + shift, writeback=True)
            if (unflushed := unflushed + stop - start) >= _WRITEBACK_BYTES:
                unflushed = 0
                staged.start_writeback()

    def _fill(self, staged: Staged, spans: Iterable[tuple[int, int]]) -> None:
        for start, stop in spans:
            assert self._old
            staged.copy_range(self._old.fd, start, stop - start, start, writeback=self._durable)

    # While it is written

    def _note_order(self, at: int, count: int) -> None:
        if self._reached is not None and at >= self._reached:
            self._reached = at + count
        else:
            self._reached = self._follower = None

    def _expect(self, count: int) -> None:
        """Once it is clear that `file` will be the new copy, hashing and the disk start on it."""
        if self._is_large or (self._old and self._count + count <= _SMALL_SHARE * self.size):
            return
        self._is_large = True
        moves, self._moves = self._moves, []
        for start, stop, shift in moves:
            self._copy([(start, stop)], shift)
        if self._reached is not None and self._durable:  # a relay may only be passing it on
            kept, self._kept = self._kept, []
            self._copy([part for span in kept for part in ranges.within(self._old_data, *span)], 0)
            self.written = ranges.union(self.written)
            self._follower = Follower(self.file)
            for span in self.written:
                self._follower.add(*span)

    def _copy(self, spans: Ranges, shift: int) -> None:
        for start, stop in spans:
            assert self._old
            for offset in range(start, stop, _WRITEBACK_BYTES):
                count = min(_WRITEBACK_BYTES, stop - offset)
                self.file.copy_range(self._old.fd, offset, count, offset + shift)
                self._wrote(offset + shift, count)

    def _wrote(self, at: int, count: int) -> None:
        ranges.add(self.written, at, at + count)
        self._count += count
        if self._follower:
            self._follower.add(at, at + count)
        if self._is_large and self._durable and self._count - self._flushed >= _WRITEBACK_BYTES:
            self._flushed = self._count
            self.file.start_writeback()


def mirror(source: OpenFile, target: Staged, spans: Ranges) -> None:
    """Make `target` equal `source` in these ranges."""
    for start, stop in spans:
        for offset in range(start, stop, PIECE_BYTES):
            target.overwrite(offset, source.read(offset, min(PIECE_BYTES, stop - offset)))
