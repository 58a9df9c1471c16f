"""Bad questions, bad answers and files that shrink give clear errors, and take bounded memory."""

import mmap
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest

from _sketchcast_node.alignment.content import Polynomial
from _sketchcast_node.alignment.dialogue import (
    MAX_ANSWER_BYTES,
    BadAnswerError,
    BadQuestionError,
    Question,
)
from _sketchcast_node.alignment.file import FileAnswerer, FileAsker, Terms, compresses
from _sketchcast_node.alignment.packing import zstd
from _sketchcast_node.alignment.questions import GapQuestion, HashQuestion, RowQuestion
from _sketchcast_node.alignment.spans import Spans
from _sketchcast_node.coding import kernels
from tests.alignment.support import MemorySink, edited, talk, text, update, with_symbols_changed

MIB = 1 << 20


@pytest.fixture(scope="module")
def pairs():
    """Between them, their dialogues have every kind of question."""
    rng = np.random.default_rng(0)
    words, noise = text(rng, 40_000), rng.bytes(MIB)
    shifted = edited(rng, edited(rng, words, "insert", 900, text), "move", 700)
    return [(words, shifted), (noise, with_symbols_changed(rng, noise, 0.004))]


def mutated(rng, data):
    at = rng.integers(min(len(data), 24) if rng.random() < 0.7 else len(data))
    match rng.integers(4):
        case 0:
            return data[:at]
        case 1:
            return data[:at] + rng.bytes(rng.integers(1, 9)) + data[at:]
        case 2:
            return data[:at] + b"\xff" * rng.integers(1, 9) + data[at + 1 :]
    return data[:at] + bytes([data[at] ^ 1 << rng.integers(8)]) + data[at + 1 :]


def test_a_mutated_question_is_refused_or_answered_within_its_bound(rng, pairs):
    kinds, refused = set(), 0
    for old, new in pairs:
        answerer = FileAnswerer(new)
        for question in update(old, new, sketch="inline", link_rate=10**9).answers:
            kinds.add(question.text[0])
            for _ in range(120):
                try:
                    answer = answerer.answer(question._replace(text=mutated(rng, question.text)))
                except BadQuestionError:
                    refused += 1
                else:
                    assert 0 < len(answer) <= question.most
    assert kinds == {0, 1, 2}
    assert refused > 300


def test_a_mutated_answer_is_refused_or_keeps_the_sink_in_bounds(rng, pairs):
    refused = 0
    for (old, new), tries in zip(pairs, (60, 8), strict=True):
        for _ in range(tries):
            try:
                talk(
                    old,
                    new,
                    sketch="inline",
                    link_rate=10**9,
                    tamper=lambda answer: mutated(rng, answer) if rng.random() < 0.3 else answer,
                )
            except BadAnswerError:
                refused += 1
    assert refused > 15


def test_answers_of_noise_cannot_keep_an_asker_going(rng, pairs):
    for old, new in pairs * 3:
        with suppress(BadAnswerError):
            outcome = talk(old, new, sketch="inline", tamper=lambda answer: rng.bytes(len(answer)))
            assert outcome.rounds <= 30


def test_an_answer_never_inflates_past_its_size():
    asker = FileAsker(b"", Terms(5000, 1), MemorySink(b"", 5000), sketch="never")
    (question,) = asker.ask({})
    bomb = b"\1" + zstd.compress(bytes(64 * MIB))[4:]
    assert len(bomb) <= question.most
    tracemalloc.start()
    try:
        for answers in {question: bomb}, {}:  # and a dialogue that has failed stays so
            with pytest.raises(BadAnswerError, match="5000 bytes"):
                asker.ask(answers)
        assert tracemalloc.get_traced_memory()[1] < MIB
    finally:
        tracemalloc.stop()


TERA, POLYNOMIAL = 1 << 40, Polynomial(32, 141)
EVERY_OTHER = Spans(np.arange(0, 1 << 30, 1 << 20), np.arange(0, 1 << 30, 1 << 20) + 1)


@pytest.mark.parametrize(
    ("question", "complaint"),
    [
        (HashQuestion(Spans.one(0, 1 << 23), 32, POLYNOMIAL, 32).encode(TERA), "pieces"),
        (HashQuestion(Spans.one(0, 64), 32, Polynomial(99, 1), 32).encode(TERA), "degree"),
        (HashQuestion(Spans.one(TERA, TERA + 64), 32, POLYNOMIAL, 32).encode(TERA), "more than"),
        (GapQuestion(Spans.one(0, TERA), 3, 0, 0, 0).encode(TERA), "at most"),
        (GapQuestion(Spans.one(0, 9), 22, 0, 0, 0).encode(TERA), "level"),
        (GapQuestion(EVERY_OTHER, 3, MIB, 0, 0).encode(TERA), "context"),
        (GapQuestion(Spans.one(0, 9), 3, 1 << 69, 0, 1 << 69).encode(TERA), "context"),
        (RowQuestion(Spans.one(0, 1), 0, 1 << 20, 0, 1).encode(), "blocks"),
        (RowQuestion(Spans.one(0, 1), 0, 32768, 32000, 1).encode(), "rows"),
        (RowQuestion(Spans.one(0, 2048), 0, 32768, 0, 4096).encode(), "symbols"),
        (RowQuestion(Spans.one(0, 1), 1 << 28, 8, 0, 1).encode(), "within"),
        (Question(b"", 1), "bytes"),
        (Question(b"\3", 1), "kind"),
    ],
)
def test_a_question_cannot_demand_unbounded_memory(question, complaint):
    huge = np.lib.stride_tricks.as_strided(np.zeros(1, np.uint8), (TERA,), (0,))
    with pytest.raises(BadQuestionError, match=complaint):
        FileAnswerer(huge, []).answer(question._replace(most=MAX_ANSWER_BYTES))


@pytest.mark.skipif(not hasattr(kernels.backend, "use"), reason="only C can catch the signal")
def test_a_mapped_file_that_shrinks_gives_an_error_at_either_end(tmp_path, pairs):
    old, new = pairs[1]
    (tmp_path / "file").write_bytes(new)
    with (tmp_path / "file").open("r+b") as file:
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        file.truncate(10)
    for use in (
        lambda: talk(mapped, old),
        lambda: talk(old, mapped),
        lambda: talk(b"", mapped),
        lambda: compresses(mapped),
    ):
        with pytest.raises(OSError, match="shrank"):
            use()
