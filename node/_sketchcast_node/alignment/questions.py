"""The three kinds of question about a file. docs/alignment.md has their format."""

from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from _sketchcast_node.alignment.content import Polynomial
from _sketchcast_node.alignment.dialogue import (
    MAX_OPEN_QUESTIONS,
    MAX_QUESTION_BYTES,
    BadAnswerError,
    BadQuestionError,
    Question,
)
from _sketchcast_node.alignment.numbers import (
    MAX_SPANS,
    read_hashes,
    read_spans,
    write_spans,
)
from _sketchcast_node.alignment.spans import Spans
from _sketchcast_node.alignment.varints import GAPS, HASHES, ROWS, read_numbers, write_numbers
from _sketchcast_node.coding.arrays import Hashes, Indices, Matrix
from _sketchcast_node.coding.layout import BLOCK_BYTES, LANES, SEGMENT_BLOCKS

MAX_PIECES = 1 << 17  # in one question
MAX_GAP_BYTES = 4 << 20
MAX_CONTEXT_BYTES = 4 << 20
MAX_LEVEL = 19
MAX_ROWS = 4096  # decoding a lane takes time with the square of its rows
MAX_SYMBOLS = 2 << 20

# A part of the asker's side, written as straight code. It yields the questions that it wants to
# have open, and is sent the answer to the first of them. So it cannot see in which order answers
# arrive, and equal copies ask alike.
T = TypeVar("T")
Talk: TypeAlias = Generator[Sequence[Question], bytes, T]


def ask_all(questions: Sequence[Question]) -> Talk[list[bytes]]:
    answers = []
    for i in range(len(questions)):
        answers.append((yield questions[i : i + MAX_OPEN_QUESTIONS]))
    return answers


class HashQuestion(NamedTuple):
    """Asks for the hashes of the pieces that make up some spans, and how well they compress."""

    spans: Spans
    piece: int  # bytes, a power of two
    polynomial: Polynomial
    bits: int  # how many of the top bits of each hash are sent
    family: int = 1  # if more, the last of each so many pieces is left out: its parent implies it

    def sent(self) -> Indices:
        """The starts of the pieces whose hashes are in the answer."""
        starts = self.spans.pieces(self.piece)
        return starts[(starts // self.piece + 1) % self.family > 0] if self.family > 1 else starts

    def split(self) -> Iterator["HashQuestion"]:
        """As questions that each keep to the limits."""
        for spans in self.spans.batches(MAX_PIECES * self.piece, MAX_SPANS):
            yield self._replace(spans=spans)

    def encode(self, size: int) -> Question:
        logs = (n.bit_length() - 1 for n in (self.piece, self.family))
        head = write_numbers(HASHES, *self.polynomial, self.bits, *logs)
        return Question(
            head + write_spans(self.spans, size), 1 - -len(self.sent()) * self.bits // 8
        )

    def read_answer(self, answer: bytes) -> tuple[float, Hashes]:
        """The share of their size to which the spans compress, and the hashes that were sent."""
        count = len(self.sent())
        if len(answer) != 1 - -count * self.bits // 8:
            raise BadAnswerError(f"an answer of {len(answer)} bytes cannot hold {count} hashes")
        hashes = read_hashes(np.frombuffer(answer, np.uint8)[1:], count, self.bits)
        return (answer[0] + 1) / 256, hashes


class GapQuestion(NamedTuple):
    """Asks for the bytes of some spans, compressed with the bytes around them as context."""

    spans: Spans
    level: int  # of zstd, or 0 for no compression
    reach: int  # the context is what lies this near to a span,
    before: int  # but at most this far before the first
    after: int  # and this far after the last

    def context(self, size: int) -> Spans:
        start, stop = (
            int(self.spans.starts[0]) - self.before,
            int(self.spans.stops[-1]) + self.after,
        )
        near = self.spans.widened(self.reach, self.reach).clipped(max(start, 0), min(stop, size))
        return near - self.spans

    def encode(self, size: int) -> Question:
        head = write_numbers(GAPS, *self[1:])
        return Question(head + write_spans(self.spans, size), 1 + self.spans.total)


class RowQuestion(NamedTuple):
    """Asks for some lanes of some rows of the sketch of one run of blocks."""

    lanes: Spans
    first_block: int
    blocks: int
    first_row: int
    rows: int

    def encode(self) -> Question:
        head = write_numbers(ROWS, *self[1:])
        return Question(head + write_spans(self.lanes, LANES), 2 * self.rows * self.lanes.total)

    def read_answer(self, answer: bytes) -> Matrix:
        if len(answer) != 2 * self.rows * self.lanes.total:
            raise BadAnswerError(f"an answer of {len(answer)} bytes cannot hold {self.rows} rows")
        return np.frombuffer(answer, "<u2").reshape(self.rows, -1)


def decode(text: bytes, size: int) -> HashQuestion | GapQuestion | RowQuestion:
    """A question about a version of this size. Its answer is sure to take bounded memory."""
    _require(0 < len(text) <= MAX_QUESTION_BYTES, f"have 1 to {MAX_QUESTION_BYTES} bytes")
    _require(text[0] <= ROWS, f"be of a known kind, and not {text[0]}")
    return (_decode_hashes, _decode_gaps, _decode_rows)[text[0]](text[1:], size)


def _decode_hashes(text: bytes, size: int) -> HashQuestion:
    (degree, low, bits, piece, family), rest = read_numbers(text, 5)
    _require(8 <= degree <= 64 and not low >> degree, "have a polynomial of degree 8 to 64")
    _require(0 < bits <= degree and max(piece, family) <= 40, "have sound sizes")
    spans, piece = read_spans(rest, size), 1 << piece
    _require(not (spans.starts % piece).any(), "have spans that start where pieces do")
    _require(spans.covering(piece).total <= MAX_PIECES, f"have at most {MAX_PIECES} pieces")
    return HashQuestion(spans, piece, Polynomial(degree, low), bits, 1 << family)


def _decode_gaps(text: bytes, size: int) -> GapQuestion:
    (level, *reaches), rest = read_numbers(text, 4)
    _require(level <= MAX_LEVEL, f"have a level of 0 to {MAX_LEVEL}")
    question = GapQuestion(read_spans(rest, size), level, *reaches)
    _require(question.spans.total <= MAX_GAP_BYTES, f"ask for at most {MAX_GAP_BYTES} bytes")
    _require(
        max(reaches) <= MAX_CONTEXT_BYTES and question.context(size).total <= MAX_CONTEXT_BYTES,
        f"have at most {MAX_CONTEXT_BYTES} bytes of context",
    )
    return question


def _decode_rows(text: bytes, size: int) -> RowQuestion:
    (first_block, blocks, first_row, rows), rest = read_numbers(text, 4)
    lanes = read_spans(rest, LANES)
    _require(0 < blocks <= SEGMENT_BLOCKS, f"have 1 to {SEGMENT_BLOCKS} blocks")
    _require((first_block + blocks - 1) * BLOCK_BYTES < size, "keep within this version")
    _require(rows > 0 and first_row + rows <= min(blocks, MAX_ROWS), "ask for rows that exist")
    _require(rows * lanes.total <= MAX_SYMBOLS, f"ask for at most {MAX_SYMBOLS} symbols")
    return RowQuestion(lanes, first_block, blocks, first_row, rows)


def _require(holds: bool, rule: str) -> None:
    if not holds:
        raise BadQuestionError(f"a question about a file must {rule}")
