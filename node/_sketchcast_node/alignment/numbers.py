"""How questions and answers write spans and hashes. docs/alignment.md has the format."""

import numpy as np

from _sketchcast_node.alignment.dialogue import BadQuestionError
from _sketchcast_node.alignment.spans import Spans, ramps
from _sketchcast_node.alignment.varints import read_numbers, write_numbers
from _sketchcast_node.coding.arrays import Bytes, Hashes, Indices

MAX_SPANS = 16384  # in one question; they then take under 180 kB
_OFFSET_BITS = 42  # room for the largest file, and for a last piece that overhangs it


def write_spans(spans: Spans, size: int) -> bytes:
    """Some spans that do not touch each other, as the steps from each bound to the next."""
    bounds = spans.bounds
    # A reader cuts the last span at the end of the file, so that end need not spoil the unit.
    common = int(np.bitwise_or.reduce(bounds[:-1] if bounds[-1] >= size else bounds)) or 1
    unit = (common & -common).bit_length() - 1
    steps = -(-bounds >> unit)
    steps[1:] -= steps[:-1] + 1
    orders = [_best_order(steps[::2]), _best_order(steps[1::2])]
    order = np.tile(orders, len(spans))
    # The exponential Golomb code, with all the unary parts first so that both ends can use numpy.
    values = steps + (1 << order)
    widths = _bit_lengths(values) - 1
    marks = (widths - order + 1).cumsum() - 1
    unary = np.zeros(marks[-1] + 1, np.uint8)
    unary[marks] = 1
    digits = (values.repeat(widths) >> ramps(widths) & 1).astype(np.uint8)
    bits = np.packbits(np.concatenate((unary, digits)), bitorder="little")
    return write_numbers(unit, len(spans), *orders) + bits.tobytes()


def read_spans(text: bytes, size: int) -> Spans:
    """Spans that all start below `size`. The last one is cut there."""
    (unit, count, *orders), rest = read_numbers(text, 4)
    if not 0 < count <= MAX_SPANS or max(unit, *orders) > _OFFSET_BITS:
        raise BadQuestionError(f"a question must have 1 to {MAX_SPANS} spans, in a sound code")
    bits = np.unpackbits(np.frombuffer(rest, np.uint8), bitorder="little")
    marks = np.flatnonzero(bits)[: 2 * count]
    if len(marks) < 2 * count:
        raise BadQuestionError("a question's spans are cut short")
    order = np.tile(orders, count)
    widths = np.diff(marks, prepend=-1) - 1 + order
    digits, needed = bits[marks[-1] + 1 :], int(widths.sum())
    if widths.max() > _OFFSET_BITS or not 0 <= len(digits) - needed < 8:
        raise BadQuestionError("a question's spans are malformed")
    sums = np.zeros(needed + 1, np.int64)
    np.cumsum(digits[:needed].astype(np.int64) << ramps(widths), out=sums[1:])
    ends = widths.cumsum()
    steps = sums[ends] - sums[ends - widths] + (1 << widths) - (1 << order)
    bounds = (steps + 1).cumsum() - 1
    if int(bounds[-2]) << unit >= size or int(bounds[-1]) << unit >> _OFFSET_BITS:
        raise BadQuestionError("a question asks for more than this version has")
    return Spans(bounds[::2] << unit, np.minimum(bounds[1::2] << unit, size))


def write_hashes(hashes: Hashes, bits: int) -> bytes:
    """The top bits of each, end to end."""
    rows = hashes.astype(">u8").view(np.uint8).reshape(-1, 8)
    return np.packbits(np.unpackbits(rows, axis=1, count=bits)).tobytes()


def read_hashes(text: Bytes, count: int, bits: int) -> Hashes:
    rows = np.zeros((count, 64), np.uint8)
    rows[:, :bits] = np.unpackbits(text, count=count * bits).reshape(count, bits)
    return np.packbits(rows).view(">u8").astype(np.uint64)


def _bit_lengths(values: Indices) -> Indices:
    return np.frexp(values)[1].astype(np.int64)


def _best_order(steps: Indices) -> int:
    some = steps[:: len(steps) // 256 + 1]
    orders = np.arange(int(some.max()).bit_length() + 1)
    costs = 2 * _bit_lengths(some + (1 << orders[:, None])).sum(axis=1) - len(some) * orders
    return int(costs.argmin())
