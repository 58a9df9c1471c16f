"""Both ends of a dialogue in one process, and data to run it on."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from _sketchcast_node.alignment.dialogue import MAX_ANSWER_BYTES, MAX_OPEN_QUESTIONS, Verdict
from _sketchcast_node.alignment.file import FileAnswerer, FileAsker, Terms
from _sketchcast_node.alignment.varints import ROWS

HEADERS = 150  # bytes for each question


@cache
def crc(data, polynomial):
    """The remainder of data(x) * x^bits, by long division."""
    bits, low = polynomial
    remainder = 0
    for digits, count in *((byte, 8) for byte in data), (0, bits):
        remainder = remainder << count | digits
        while (excess := remainder.bit_length() - bits - 1) >= 0:
            remainder ^= (1 << bits | low) << excess
    return remainder


class MemorySink:
    """Also checks what a sink is promised."""

    def __init__(self, old, size):
        self.old, self.built = old, bytearray(size)
        self.calls = self.written = self._end = 0

    def copy(self, at, start, length):
        assert 0 <= start <= len(self.old) - length
        self._put(at, self.old[start : start + length])

    def write(self, at, data):
        self.written += len(data)
        self._put(at, data)

    def _put(self, at, data):
        assert self._end <= at < at + len(data) <= len(self.built)
        self.built[at : at + len(data)] = data
        self.calls, self._end = self.calls + 1, at + len(data)


@dataclass
class Outcome:
    asker: FileAsker
    sink: MemorySink
    verdict: Verdict | None = None
    rounds: int = 0
    answers: dict = field(default_factory=dict)

    @property
    def used_sketch(self):
        return any(question.text[0] == ROWS for question in self.answers)

    @property
    def bytes(self):
        return sum(HEADERS + len(q.text) + len(answer) for q, answer in self.answers.items())


def talk(
    old, new, *, sketch="never", pick=list, tamper=None, sink=None, extents=(None, None), **terms
):
    """`pick` chooses which of the open questions to answer next; `tamper` may spoil an answer."""
    sink, terms = sink or MemorySink(old, len(new)), Terms(len(new), **{"salt": 1} | terms)
    outcome = Outcome(FileAsker(old, terms, sink, sketch=sketch, extents=extents[0]), sink)
    answerer, asked = FileAnswerer(new, extents[1]), outcome.asker.ask({})
    while not isinstance(asked, Verdict):
        assert 0 < len(set(asked)) == len(asked) <= MAX_OPEN_QUESTIONS
        assert all(len(q.text) < 200_000 and q.text[0] < 0x80 for q in asked)
        answers = {question: answerer.answer(question) for question in pick(asked)}
        assert all(0 < len(a) <= q.most <= MAX_ANSWER_BYTES for q, a in answers.items())
        outcome.answers |= answers
        outcome.rounds += 1
        asked = outcome.asker.ask({q: tamper(a) for q, a in answers.items()} if tamper else answers)
    outcome.verdict = asked
    return outcome


def update(old, new, **options):
    """A dialogue that must end with the new version."""
    outcome = talk(old, new, **options)
    assert outcome.verdict is Verdict.COMPLETE
    assert outcome.sink.built == new
    return outcome


def text(rng, size):
    """Words, a few of them common. It compresses to about 40%."""
    words = [bytes(rng.integers(97, 123, n, np.uint8)) + b" " for n in rng.integers(2, 9, 2000)]
    return b"".join(words[i] for i in rng.zipf(1.2, size // 3 + 1) % 2000)[:size].ljust(size)


def stuff(rng, size):
    """Noise, zeros, a short period, or four letters."""
    match rng.integers(4):
        case 0:
            return rng.bytes(size)
        case 1:
            return bytes(size)
        case 2:
            return (rng.bytes(rng.integers(1, 70)) * size)[:size]
    return bytes(rng.integers(97, 101, size, np.uint8))


EDITS = "insert", "delete", "move", "duplicate", "overwrite"


def edited(rng, data, kind, length, fresh=stuff):
    at, other = rng.integers(0, len(data) + 1, 2)
    match kind:
        case "insert":
            return data[:at] + fresh(rng, length) + data[at:]
        case "delete":
            return data[:at] + data[at + length :]
        case "move":
            rest = data[:at] + data[at + length :]
            return rest[:other] + data[at : at + length] + rest[other:]
        case "duplicate":
            return data[:other] + data[at : at + length] + data[other:]
    return data[:at] + fresh(rng, length) + data[at + length :]


def random_pair(rng, most_log=17):
    scale = 2 ** rng.uniform(6, most_log)
    new = old = b"".join(stuff(rng, rng.integers(scale)) for _ in range(rng.integers(1, 5)))
    for _ in range(int(2 ** rng.uniform(0, 7)) - 1):
        new = edited(rng, new, rng.choice(EDITS), int((scale / 2) ** rng.random()))
    return old, new


def with_pages_rewritten(rng, data, count):
    pages = np.frombuffer(data, np.uint8).reshape(-1, 4096).copy()
    pages[rng.choice(len(pages), count, replace=False)] = rng.integers(0, 256, (count, 4096))
    return pages.tobytes()


def with_symbols_changed(rng, data, share):
    symbols = np.frombuffer(data, np.uint16).copy()
    symbols[rng.integers(0, len(symbols), int(share * len(symbols)))] += 1
    return symbols.tobytes()
