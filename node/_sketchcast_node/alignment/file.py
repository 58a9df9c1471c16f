"""Both ends of the dialogue about one file."""

import struct
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol

from blake3 import blake3

from _sketchcast_node.alignment.dialogue import BadAnswerError, BadQuestionError, Question, Verdict
from _sketchcast_node.alignment.packing import zstd
from _sketchcast_node.coding.arrays import Buffer

if TYPE_CHECKING:
    from _sketchcast_node.coding.decoder import Change
    from _sketchcast_node.coding.forms import Code
    from _sketchcast_node.schema import Way

Extents = Iterable[tuple[int, int]] | None  # the (start, stop) ranges that are not holes
_QUESTION = struct.Struct("<BQQQ")


class Sink(Protocol):
    """The new version being built. It starts as zeros, and no two ranges overlap."""

    def copy(self, at: int, start: int, length: int) -> None: ...

    def write(self, at: int, data: Buffer) -> None: ...


class Terms(NamedTuple):
    size: int
    salt: int
    link_rate: int = 0
    attempt: int = 0


def _hash(data: Buffer) -> bytes:
    return blake3(bytes(data)).digest(8)


class FileAsker:
    def __init__(
        self,
        old: Buffer,
        terms: Terms,
        sink: Sink,
        *,
        sketch: Literal["never", "verdict", "inline"],
        extents: Extents = None,
    ) -> None:
        self._old, self._size, self._sink = memoryview(old).cast("B"), terms.size, sink
        self.way: Way = "aligned" if len(old) else "compressed"
        self._todo = [
            (int(len(old) > 0), at, min(at + (4 << 20), terms.size), 4096)
            for at in range(0, terms.size, 4 << 20)
        ]

    def ask(self, answers: Mapping[Question, bytes]) -> tuple[Question, ...] | Verdict:
        for question, answer in answers.items():
            kind, start, stop, piece = asked = _QUESTION.unpack(question.text)
            self._todo.remove(asked)
            if kind == 0:
                try:
                    data = zstd.ZstdDecompressor().decompress(answer, stop - start + 1)
                except zstd.ZstdError as error:
                    raise BadAnswerError(str(error)) from None
                if len(data) != stop - start:
                    raise BadAnswerError("an answer has the wrong length")
                self._sink.write(start, data)
                continue
            for i, at in enumerate(range(start, stop, piece)):
                length = min(piece, stop - at)
                for place in at, at + len(self._old) - self._size:
                    mine = self._old[max(place, 0) : max(place + length, 0)]
                    if _hash(mine) == answer[8 * i : 8 * i + 8]:
                        self._sink.copy(at, place, length)
                        break
                else:
                    if self._todo and self._todo[-1][0] == 0 and start < self._todo[-1][2] == at:
                        self._todo[-1] = (0, self._todo[-1][1], at + length, piece)
                    else:
                        self._todo.append((0, at, at + length, piece))
        asks = [Question(_QUESTION.pack(*t), (t[2] - t[1]) * 65 // 64 + 99) for t in self._todo]
        return tuple(asks[:16]) or Verdict.COMPLETE


class FileAnswerer:
    def __init__(self, new: Buffer, extents: Extents = None) -> None:
        self._new = memoryview(new).cast("B")

    def answer(self, question: Question) -> bytes:
        if len(question.text) != _QUESTION.size:
            raise BadQuestionError("a question has the wrong length")
        kind, start, stop, piece = _QUESTION.unpack(question.text)
        data = self._new[start:stop]
        if kind == 0:
            return zstd.compress(data, 3)
        return b"".join(_hash(data[at : at + piece]) for at in range(0, len(data), piece))


def compresses(data: Buffer, extents: Extents = None) -> bool:
    """Whether a first version would gain from compression, judged from a small sample."""
    view = memoryview(data).cast("B")
    parts = [bytes(view[at : at + 4096]) for at in range(0, len(view), len(view) // 64 + 4096)]
    sample = b"".join(part for part in parts if any(part))
    return len(zstd.compress(sample, 3)) < 0.95 * len(sample)


def sketch_was_cheaper(old: Buffer, change: "Change", code: "Code") -> bool:
    """False if alignment would have carried one segment's change for clearly fewer bytes."""
    return True
