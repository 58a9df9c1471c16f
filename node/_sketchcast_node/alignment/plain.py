"""Answering the source on the same machine, without numpy.

Loading numpy takes longer than hashing 300 MB does. The source's usual questions over loopback are
for hashes and for uncompressed gaps, and those need no arithmetic on arrays.
"""

import mmap
import sys
from array import array
from collections.abc import Callable
from contextlib import suppress
from itertools import accumulate, chain
from typing import Any

from _sketchcast_node.alignment.dialogue import Answerer, BadQuestionError, Question
from _sketchcast_node.alignment.varints import GAPS, HASHES, read_numbers

_native: Any = None
with suppress(ImportError):
    import _sketchcast_node.coding._native as _native

_INCOMPRESSIBLE = b"\xff"  # the first byte of an answer about hashes. Nothing gets compressed here
_PLAIN = b"\0"  # the first byte of an answer about gaps

_Spans = list[tuple[int, int]]


class PlainAnswerer:
    """An Answerer for a file without holes. It leaves any other question to `full()`.

    It does not check a question as `questions.decode` does, since the source is trusted with the
    whole file anyway. The kernels keep within the file whatever they are asked.
    """

    def __init__(self, new: mmap.mmap | bytes, full: Callable[[], Answerer]) -> None:
        self._new, self._full = new, full

    def answer(self, question: Question) -> bytes:
        kind, text = question.text[0], question.text[1:]
        if _native and kind == HASHES:
            (degree, low, bits, piece, family), rest = read_numbers(text, 5)
            if bits % 8 == 0:
                starts = _starts(self._spans(rest), piece, family)
                return _INCOMPRESSIBLE + self._hashes(starts, 1 << piece, low << 64 - degree, bits)
        if _native and kind == GAPS:
            (level, *_), rest = read_numbers(text, 4)
            if level == 0:
                return _PLAIN + self._read(self._spans(rest))
        return self._full().answer(question)

    def _hashes(self, starts: "array[int]", length: int, modulus: int, bits: int) -> bytes:
        hashes, terms = array("Q", bytes(8 * len(starts))), array("Q", (modulus, length, length))
        if starts:
            _native.hash_windows(self._new, terms, memoryview(terms)[:0], starts, hashes)
        if sys.byteorder == "little":
            hashes.byteswap()
        tops = bytearray(hashes)
        for width in range(8, bits // 8, -1):
            del tops[width - 1 :: width]
        return bytes(tops)

    def _read(self, spans: _Spans) -> bytearray:
        starts = array("q", (start for start, _ in spans))
        lengths = array("q", (stop - start for start, stop in spans))
        places = array("q", accumulate(lengths, initial=0))
        data = bytearray(places.pop())
        _native.move(self._new, starts, places, lengths, data)
        return data

    def _spans(self, text: bytes) -> _Spans:
        """As `numbers.read_spans`."""
        (unit, count, *orders), rest = read_numbers(text, 4)
        bits = f"{int.from_bytes(rest, 'little'):0{8 * len(rest)}b}"[::-1]
        *unary, digits = bits.split("1", 2 * count)
        bounds, bound, at = [], -1, 0
        for zeros, order in zip(unary, orders * count, strict=False):
            width = len(zeros) + order
            bound += int("1" + digits[at : at + width][::-1], 2) - (1 << order) + 1
            bounds.append(min(bound << unit, len(self._new)))
            at += width
        if len(unary) < 2 * count or at > len(digits):
            raise BadQuestionError("a question's spans are cut short")
        return list(zip(bounds[::2], bounds[1::2], strict=True))


def _starts(spans: _Spans, piece_log: int, family_log: int) -> "array[int]":
    """As `HashQuestion.sent`."""
    starts = chain.from_iterable(range(start, stop, 1 << piece_log) for start, stop in spans)
    if family_log:
        return array("q", (at for at in starts if ((at >> piece_log) + 1) % (1 << family_log)))
    return array("q", starts)
