"""The forms in which a segment travels.

Each is linear, commutes with the mixing of stripes, and is rateless: more rows only append.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from blake3 import blake3

from _sketchcast_node.coding import kernels
from _sketchcast_node.coding.arrays import Indices, Matrix, power_of_two
from _sketchcast_node.coding.frame import Frame
from _sketchcast_node.coding.layout import LANES
from _sketchcast_node.coding.network import matmul

SAMPLE_ROWS = 256
_MOST_SPARE = 1024  # sketch rows up to a power of two are free to compute, but not to keep


class Form(IntEnum):
    WHOLE = 0  # the blocks themselves
    SKETCH = 1  # H @ the blocks
    LOCATOR = 2  # H @ their fingerprints, one symbol per stripe
    SAMPLE = 3  # one symbol per stripe of some blocks


SKETCHED = (Form.SKETCH, Form.LOCATOR, Form.SAMPLE)  # in the order of the fields of Rows


class Rows(NamedTuple):
    """A number of rows in each form but the whole one."""

    sketch: int = 0
    locator: int = 0
    sample: int = 0


@dataclass(frozen=True)
class Code:
    """What the sender and the receivers of a version must agree on."""

    g: int  # stripes in a whole block
    salt: int
    locator: bool  # whether receivers may ask for locator rows

    def __post_init__(self) -> None:
        if self.g < 1 or LANES % self.g:
            raise ValueError(f"{LANES} lanes cannot be cut into {self.g} stripes")

    def draw(self, purpose: str, count: int) -> Matrix:
        """`count` symbols, none zero, that depend only on the salt and the purpose."""
        stream = blake3(f"{purpose} {self.salt}".encode()).digest(4 * count)
        return np.asarray(np.frombuffer(stream, "<u4") % 65535 + 1, np.uint16)

    @property
    def fingerprint_weights(self) -> Matrix:
        """A fingerprint sums a stripe's lanes, each times the weights of its index's set bits."""
        return self.draw("fingerprint", (LANES // self.g).bit_length() - 1)


def stripe_lanes(form: Form, g: int) -> int:
    return LANES // g if form in (Form.WHOLE, Form.SKETCH) else 1


def max_rows(form: Form, blocks_in_segment: int) -> int:
    """Past this many, rows add nothing."""
    return min(blocks_in_segment, SAMPLE_ROWS) if form == Form.SAMPLE else blocks_in_segment


def derive(frame: Frame, form: Form, segment: int, rows: int, code: Code) -> Matrix:
    """The first `rows` rows of a form, or all there are, and any more that cost next to nothing."""
    blocks = frame.layout.blocks_of(segment)
    most = max_rows(form, len(blocks))
    if not rows or not most:
        stripes = frame.width * code.g // LANES
        return np.zeros((0, stripes * stripe_lanes(form, code.g)), np.uint16)
    match form:
        case Form.WHOLE:
            return frame.read(blocks[:rows])
        case Form.SKETCH:
            return frame.sketch(segment, min(power_of_two(rows), rows + _MOST_SPARE, most))
        case Form.LOCATOR:
            filled = frame.filled
            points = np.arange(most) if filled is None else np.flatnonzero(filled[blocks])
            prints = frame.fingerprints(blocks[points], code.fingerprint_weights)
            return sketch_of(prints, points, min(power_of_two(max(4 * rows, 1024)), most))
        case Form.SAMPLE:
            points, lanes = sample_places(len(blocks), code)
            stripes_of = frame.read(blocks[points]).reshape(most, -1, LANES // code.g)
            return np.ascontiguousarray(stripes_of[np.arange(most), :, lanes])


def sample_places(blocks: int, code: Code) -> tuple[Indices, Indices]:
    """The row of the segment, and the lane of each stripe, that each row of the sample shows."""
    count = max_rows(Form.SAMPLE, blocks)
    step = blocks * 40503 // 65536  # the golden ratio keeps every prefix spread out
    while math.gcd(step, blocks) != 1:
        step += 1
    drawn = code.draw("sample", count + 1).astype(np.int64)
    return (drawn[0] + step * np.arange(count)) % blocks, drawn[1:] % (LANES // code.g)


def sketch_of(values: Matrix, points: Indices, rows: int) -> Matrix:
    """The sketch of a matrix that has `values` in the rows `points` and is zero elsewhere."""
    # The transform works on `rows` points at a time. If few of those lie together, it is quicker
    # to take only the columns of H from it, and multiply.
    is_sparse = len(points) * rows <= 2 * points.max(initial=0)
    if is_sparse and 0 < 8 * len(points) <= values.shape[1]:
        return matmul(sketch_of(np.eye(len(points), dtype=np.uint16), points, rows), values)
    where = np.full(points.max(initial=-1) + 1, -1)
    where[points] = np.arange(len(points))
    return kernels.sketch(values, where, np.zeros_like(where), values.shape[1], rows)
