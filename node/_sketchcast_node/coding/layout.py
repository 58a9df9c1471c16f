"""How a file's bytes become the rows of one or more matrices."""

from dataclasses import dataclass

import numpy as np

from _sketchcast_node.coding.arrays import Indices

BLOCK_BYTES = 4096
LANES = BLOCK_BYTES // 2
SEGMENT_BLOCKS = 32768


@dataclass(frozen=True)
class Layout:
    """Blocks are dealt round-robin: block b is row b // segments of segment b % segments."""

    size: int
    segment_blocks: int = SEGMENT_BLOCKS

    def __post_init__(self) -> None:
        if self.size < 0 or not 1 <= self.segment_blocks <= SEGMENT_BLOCKS:
            raise ValueError(f"impossible layout: {self}")

    @property
    def blocks(self) -> int:
        return -(-self.size // BLOCK_BYTES)

    @property
    def segments(self) -> int:
        return -(-self.blocks // self.segment_blocks)

    def blocks_in(self, segment: int) -> int:
        return len(range(segment, self.blocks, self.segments or 1))

    def blocks_of(self, segment: int) -> Indices:
        """The block in each row of the segment."""
        return np.arange(segment, self.blocks, self.segments or 1, dtype=np.int64)

    def shifts(self, blocks: Indices) -> Indices:
        """How many lanes to the right each block is rotated.

        Steps of the golden ratio spread changes at one offset of many blocks over all lanes.
        """
        rows = np.asarray(blocks, np.int64) // (self.segments or 1)
        return rows * 40503 % 65536 * LANES // 65536
