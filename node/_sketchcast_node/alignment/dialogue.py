"""The terms of a dialogue: a receiver asks questions about a version, and any holder answers.

An answer depends only on the version and the question. So whoever carries them needs to
understand neither, and can serve equal questions with one answer.
"""

from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple, Protocol

from _sketchcast_node.errors import SketchcastError

MAX_QUESTION_BYTES = 256 << 10
MAX_ANSWER_BYTES = 8 << 20
MAX_OPEN_QUESTIONS = 64


class Question(NamedTuple):
    text: bytes
    most: int  # its answer has at least one byte, and at most this many


class Verdict(Enum):
    """How a dialogue ends."""

    COMPLETE = auto()  # every byte is in place, though only the digest proves them right
    SKETCH = auto()  # the change is in place, and a sketch would carry it for less


class BadQuestionError(SketchcastError):
    """The question is malformed, or asks for what this version does not have."""


class BadAnswerError(SketchcastError):
    """The answer is malformed, or is not as long as its question says."""


class Asker(Protocol):
    def ask(self, answers: Mapping[Question, bytes]) -> tuple[Question, ...] | Verdict:
        """Take in the answers to some open questions (none at first), and return all now open.

        Which questions are asked depends only on the old copy and the version, never on the
        order or grouping in which the answers came.
        """


class Answerer(Protocol):
    def answer(self, question: Question) -> bytes:
        """May be called from several threads at once."""
