"""How a publisher answers the source's questions over HTTP. Private, like the peers' protocol.

    POST   ROUTE/{name}?size=..   opens an upload, and gives the first round
    POST   ROUTE/{name}/{upload}  takes some answers, or none, and gives the next round
    PUT    ROUTE/{name}/{upload}  publishes it, once a round has said that it is complete
    DELETE ROUTE/{name}/{upload}  abandons it

Every request but the PUT ends within seconds, so any proxy passes it on, and either end notices
when the other is gone. Each question is sent once, under a number that its answer repeats.

This module imports nothing heavy, because the publisher uses it.
"""

import struct
from enum import IntEnum
from typing import NamedTuple

from _sketchcast_node.alignment.dialogue import Question

ROUTE = "/internal/uploads-1"  # a release that changes this protocol takes another route
MEDIA_TYPE = "application/x-sketchcast-rounds-1"
ANSWER = struct.Struct(">II")  # the question's number, and the length of the answer that follows
_ROUND = struct.Struct(">B16s")
_QUESTION = struct.Struct(">III")  # its number, its `most`, and the length of its text


class Stage(IntEnum):
    ASKING = 0
    COMPLETE = 1  # the source has built the version, and it has the digest
    BUSY = 2  # not opened, since too many are open: try again
    PLAIN = 3  # not opened, since a plain PUT is quicker


class Round(NamedTuple):
    stage: Stage
    upload: bytes = bytes(16)
    questions: tuple[tuple[int, Question], ...] = ()  # those that are new, with their numbers

    def pack(self) -> bytes:
        parts = [_ROUND.pack(self.stage, self.upload)]
        for number, question in self.questions:
            parts += [_QUESTION.pack(number, question.most, len(question.text)), question.text]
        return b"".join(parts)

    @classmethod
    def unpack(cls, data: bytes) -> "Round":
        """Raises ValueError if it is malformed."""
        try:
            stage, upload = _ROUND.unpack_from(data)
            at, questions = _ROUND.size, []
            while at < len(data):
                number, most, length = _QUESTION.unpack_from(data, at)
                at += _QUESTION.size + length
                questions.append((number, Question(data[at - length : at], most)))
        except struct.error as error:
            raise ValueError(error) from error
        if at > len(data):
            raise ValueError("the last question is cut off")
        return cls(Stage(stage), upload, tuple(questions))
