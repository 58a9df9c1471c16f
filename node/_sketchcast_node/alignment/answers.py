"""The side of the dialogue that holds the new version."""

import threading

import numpy as np

from _sketchcast_node.alignment import packing
from _sketchcast_node.alignment.content import Content, Extents
from _sketchcast_node.alignment.dialogue import BadQuestionError, Question
from _sketchcast_node.alignment.lanes import RunSketch
from _sketchcast_node.alignment.numbers import write_hashes
from _sketchcast_node.alignment.questions import GapQuestion, HashQuestion, RowQuestion, decode
from _sketchcast_node.coding.arrays import Buffer

_KEPT_SKETCHES = 2


class FileAnswerer:
    """An Answerer. Keep one for each version: it remembers what later questions can use."""

    def __init__(self, new: Buffer, extents: Extents = None) -> None:
        self._new = Content(new, extents)
        self._sketches: dict[tuple[int, int], RunSketch] = {}
        self._sketch_lock = threading.Lock()

    def answer(self, question: Question) -> bytes:
        match asked := decode(question.text, self._new.size):
            case HashQuestion():
                answer = self._hashes(asked)
            case GapQuestion():
                context = self._new.read(asked.context(self._new.size))
                answer = packing.pack(self._new.read(asked.spans), context, asked.level)
            case RowQuestion():
                answer = self._rows(asked)
        if len(answer) > question.most:
            raise BadQuestionError(
                f"a question allows {question.most} bytes, and needs {len(answer)}"
            )
        return answer

    def _hashes(self, asked: HashQuestion) -> bytes:
        ratio = packing.sampled_ratio(self._new, asked.spans)
        hashes = self._new.hasher(asked.polynomial).hashes(asked.sent(), asked.piece)
        return bytes([min(int(256 * ratio), 255)]) + write_hashes(hashes, asked.bits)

    def _rows(self, asked: RowQuestion) -> bytes:
        run = asked.first_block, asked.blocks
        with self._sketch_lock:
            sketch = self._sketches.pop(run, None) or RunSketch(self._new, *run)
            if len(self._sketches) == _KEPT_SKETCHES:
                del self._sketches[next(iter(self._sketches))]
            self._sketches[run] = sketch
            rows = sketch.rows(asked.first_row + asked.rows)[asked.first_row :]
        return np.asarray(rows[:, asked.lanes.pieces(1)], "<u2").tobytes()
