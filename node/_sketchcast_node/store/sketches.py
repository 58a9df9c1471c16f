"""Remembering the first sketch rows of a copy, so that an update need not read it to decode.

The sketch is linear and does not depend on a version's salt, and the locator follows from it. So
the rows of a new version are those of the old one plus those of the few blocks that changed.
Wrong rows cost a retry and no more, since the digest is always taken of the file itself.
"""

from dataclasses import dataclass, field

import numpy as np

from _sketchcast_node.coding import kernels
from _sketchcast_node.coding.arrays import Matrix, power_of_two
from _sketchcast_node.coding.forms import Code, Form, derive, sketch_of
from _sketchcast_node.coding.frame import Frame
from _sketchcast_node.disk.files import rows_touched
from _sketchcast_node.disk.ranges import Ranges

MOST_BYTES = 64 << 20  # for all of a node's copies together
_FEWEST_BLOCKS = 2048  # of a file. A smaller one is read in a few milliseconds
_FEWEST_ROWS, _MOST_ROWS = 128, 1024
_MOST_CHANGED = 1 / 16  # of the blocks. Past that, reading the file again is as fast

# Some sketch rows of each segment, by (segment, the number of segments, the width of a row).
Known = dict[tuple[int, int, int], Matrix]


@dataclass(frozen=True, eq=False, repr=False)
class CopyFrame(Frame):
    """A frame that remembers its sketch. Its `data` may end early, and the rest is then zero."""

    known: Known = field(default_factory=dict)

    def __post_init__(self) -> None:
        assert self.filled is not None  # which marks the blocks past the end of `data`

    @property
    def most_known(self) -> int:
        """The rows of one segment that may be remembered."""
        if self.layout.blocks < _FEWEST_BLOCKS:
            return 0
        affordable = MOST_BYTES // 2 // (2 * self.width * self.layout.segments)
        return min(_MOST_ROWS, self.layout.blocks_in(0) // 16, affordable)

    def sketch(self, segment: int, rows: int) -> Matrix:
        if rows > self.most_known:
            return super().sketch(segment, rows)
        key = segment, self.layout.segments, self.width
        known = self.known.get(key)
        if known is None or len(known) < rows:
            # The next change may be a little larger, and more rows cost little in the same pass.
            ahead = min(max(power_of_two(rows + rows // 4), _FEWEST_ROWS), self.most_known)
            known = self.known[key] = super().sketch(segment, ahead)
        return known[:rows].copy()

    def derive(self, form: Form, segment: int, rows: int, code: Code) -> Matrix:
        """As `forms.derive`, but a short locator is made from the sketch and not from the file."""
        if form != Form.LOCATOR or not 0 < rows <= self.most_known:
            return derive(self, form, segment, rows, code)
        sketch, unshifted = self.sketch(segment, rows), np.zeros(rows, np.int64)
        weights = code.fingerprint_weights
        return kernels.fingerprint(sketch, np.arange(rows), unshifted, self.width, weights)

    def carry_over(self, old: "CopyFrame", changed: Ranges) -> None:
        """Work out the rows from those of `old`, which has this layout and differs only there."""
        if not old.known:
            return
        blocks = np.flatnonzero(rows_touched(changed, self.layout.blocks, 2 * self.width))
        if len(blocks) > _MOST_CHANGED * self.layout.blocks:
            return
        for (segment, segments, width), known in list(old.known.items()):
            if (segments, width) == (self.layout.segments, self.width):
                own = blocks[blocks % segments == segment]
                change = sketch_of(self.read(own) ^ old.read(own), own // segments, len(known))
                self.known[segment, segments, width] = known ^ change
