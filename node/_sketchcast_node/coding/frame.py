"""One version of a file, or some mixed stripes of it, seen as rows in lane order."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from _sketchcast_node.coding import kernels
from _sketchcast_node.coding.arrays import Buffer, Indices, Matrix
from _sketchcast_node.coding.layout import LANES, Layout


@dataclass(frozen=True, eq=False, repr=False)
class Frame:
    """A read-only view on a buffer. Reading a mapped file that has shrunk raises OSError."""

    data: Buffer
    layout: Layout
    width: int  # symbols per row
    in_file_order: bool  # so rows are rotated as they are read
    filled: NDArray[np.bool_] | None  # per block; a hole is zero and is never read

    @staticmethod
    def plain(data: Buffer, layout: Layout, filled: NDArray[np.bool_] | None = None) -> "Frame":
        """A file's bytes."""
        return Frame(data, layout, LANES, True, filled)

    @staticmethod
    def coded(
        data: Buffer, layout: Layout, width: int, filled: NDArray[np.bool_] | None = None
    ) -> "Frame":
        """A relay's cache: one row of `width` symbols per block, already rotated."""
        return Frame(data, layout, width, False, filled)

    def __post_init__(self) -> None:
        blocks = self.layout.blocks
        expected = self.layout.size if self.in_file_order else 2 * self.width * blocks
        size = (
            self.data.nbytes if isinstance(self.data, np.ndarray | memoryview) else len(self.data)
        )
        if size != expected:
            raise ValueError(f"the frame has {size} bytes where its layout has {expected}")
        if self.filled is not None and len(self.filled) != blocks:
            raise ValueError("`filled` must have one entry per block")

    def read(self, blocks: Indices) -> Matrix:
        """These blocks, in lane order."""
        return kernels.gather(self.data, self._where(blocks), self.shifts(blocks), self.width)

    def sketch(self, segment: int, rows: int) -> Matrix:
        """The first `rows` rows of H @ the segment."""
        blocks = self.layout.blocks_of(segment)
        return kernels.sketch(self.data, self._where(blocks), self.shifts(blocks), self.width, rows)

    def fingerprints(self, blocks: Indices, weights: Matrix) -> Matrix:
        """These blocks in lane order, each halved in width once per weight."""
        where, shifts = self._where(blocks), self.shifts(blocks)
        return kernels.fingerprint(self.data, where, shifts, self.width, weights)

    def shifts(self, blocks: Indices) -> Indices:
        """How far to the right each block is rotated between storage and lane order."""
        return self.layout.shifts(blocks) if self.in_file_order else np.zeros(len(blocks), np.int64)

    def _where(self, blocks: Indices) -> Indices:
        blocks = np.ascontiguousarray(blocks, np.int64)
        return blocks if self.filled is None else np.where(self.filled[blocks], blocks, -1)


def rotate(rows: Matrix, blocks: Indices, layout: Layout) -> Matrix:
    """Whole blocks, from file order to lane order."""
    return _roll(rows, layout.shifts(blocks))


def unrotate(rows: Matrix, blocks: Indices, layout: Layout) -> Matrix:
    """Whole blocks, from lane order to file order."""
    return _roll(rows, -layout.shifts(blocks) % LANES)


def _roll(rows: Matrix, shifts: Indices) -> Matrix:
    if rows.shape != (len(shifts), LANES):
        raise ValueError(f"expected {len(shifts)} whole blocks, not a matrix of {rows.shape}")
    return kernels.gather(np.ascontiguousarray(rows), np.arange(len(rows)), shifts, LANES)
