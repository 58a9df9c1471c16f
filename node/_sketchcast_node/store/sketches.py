"""Remembering the first sketch rows of a copy, so that an update need not read it to decode.

The sketch is linear and does not depend on a version's salt, and the locator follows from it. So
the rows of a new version are those of the old one plus those of the few blocks that changed.
That sum is left until the node is idle, or the rows are needed, so it holds up no version.
Wrong rows cost a retry and no more, since the digest is always taken of the file itself.
"""

import threading
from dataclasses import dataclass, field

import numpy as np

from _sketchcast_node.coding import kernels
from _sketchcast_node.coding.arrays import Indices, Matrix, power_of_two
from _sketchcast_node.coding.forms import Code, Form, derive, sketch_of
from _sketchcast_node.coding.frame import Frame
from _sketchcast_node.disk.files import rows_touched
from _sketchcast_node.disk.ranges import Ranges

MOST_BYTES = 64 << 20  # for all of a node's copies together
_FEWEST_BLOCKS = 2048  # of a file. A smaller one is read in a few milliseconds
_FEWEST_ROWS, _MOST_ROWS = 256, 1024
_MOST_CHANGED = 1 / 16  # of the blocks. Past that, reading the file again is as fast
_MOST_WAITING_BYTES = 4 << 20  # of changed blocks that are yet to be added

_Key = tuple[int, int, int]  # a segment, the number of segments, and the width of a row


class Known:
    """Some sketch rows of each segment of one copy. Any thread may use it."""

    def __init__(self) -> None:
        self._rows: dict[_Key, Matrix] = {}
        # Where the rows are still those of the version before: the points, and their changes.
        self._waiting: dict[_Key, tuple[Indices, Matrix]] = {}
        self._lock = threading.Lock()

    @property
    def keys(self) -> list[_Key]:
        return list(self._rows)

    @property
    def nbytes(self) -> int:
        changes = (change for _, change in list(self._waiting.values()))
        return sum(rows.nbytes for rows in (*list(self._rows.values()), *changes))

    def get(self, key: _Key) -> Matrix | None:
        with self._lock:
            if key in self._waiting:
                (points, change), rows = self._waiting[key], self._rows[key]
                self._rows[key] = rows ^ sketch_of(change, points, len(rows))
                del self._waiting[key]
            return self._rows.get(key)

    def put(self, key: _Key, rows: Matrix, change: tuple[Indices, Matrix] | None = None) -> None:
        """With `change`, the rows are those from before it."""
        with self._lock:
            self._rows[key] = rows
            self._waiting.pop(key, None)
            if change:
                self._waiting[key] = change

    def catch_up(self) -> None:
        for key in list(self._waiting):
            self.get(key)


@dataclass(frozen=True, eq=False, repr=False)
class CopyFrame(Frame):
    """A frame that remembers its sketch. Its `data` may end early, and the rest is then zero."""

    known: Known = field(default_factory=Known)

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
            self.known.put(key, known := super().sketch(segment, ahead))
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
        if not old.known.keys:
            return
        blocks = np.flatnonzero(rows_touched(changed, self.layout.blocks, 2 * self.width))
        if len(blocks) > _MOST_CHANGED * self.layout.blocks:
            return
        segments = self.layout.segments
        for segment in range(segments):
            if (rows := old.known.get(key := (segment, segments, self.width))) is not None:
                own = blocks[blocks % segments == segment]
                self.known.put(key, rows, (own // segments, self.read(own) ^ old.read(own)))
                if 2 * self.width * len(blocks) > _MOST_WAITING_BYTES:
                    self.known.catch_up()
