"""The dialogue between a publisher and a source on one machine."""

import mmap
import subprocess
import sys

import numpy as np
import pytest

from _sketchcast_node.alignment.dialogue import BadQuestionError, Question
from _sketchcast_node.alignment.file import LOOPBACK_RATE, FileAnswerer, FileAsker, Terms
from _sketchcast_node.alignment.plain import PlainAnswerer
from _sketchcast_node.alignment.varints import HASHES
from _sketchcast_node.coding import kernels
from tests.alignment.support import MemorySink, random_pair, text, update


def refuse():
    raise AssertionError("the question needed numpy")


@pytest.mark.parametrize("seed", range(60))
def test_the_plain_answerer_agrees_with_the_full_one(seed):
    old, new = random_pair(np.random.default_rng(seed), 19)
    plain = PlainAnswerer(new, refuse)
    for question, full in update(old, new, link_rate=LOOPBACK_RATE).answers.items():
        answer = plain.answer(question)
        if question.text[0] == HASHES:  # whose first byte is an estimate that loopback ignores
            assert answer[1:] == full[1:]
        else:
            assert answer == (bytes(question.most) if full == b"\2" else full)


def test_any_other_question_goes_to_the_full_answerer(rng):
    old = text(rng, 200_000)
    new = old[:999] + text(rng, 5000) + old[999:]
    plain = PlainAnswerer(new, lambda: FileAnswerer(new))
    for question, full in update(old, new).answers.items():
        assert plain.answer(question)[1:] == full[1:]


def test_a_question_that_is_cut_short_is_refused(rng):
    question, *_ = update(rng.bytes(9000), rng.bytes(9000), link_rate=LOOPBACK_RATE).answers
    with pytest.raises(BadQuestionError):
        PlainAnswerer(bytes(9000), refuse).answer(Question(question.text[:-1], question.most))


def test_a_file_that_shrinks_under_it_is_an_error_and_no_crash(rng, tmp_path):
    (path := tmp_path / "file").write_bytes(new := rng.bytes(100_000))
    questions = update(rng.bytes(100_000), new, link_rate=LOOPBACK_RATE).answers
    with path.open("r+b") as file:
        plain = PlainAnswerer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), refuse)
        file.truncate(10)
    for question in questions:
        with pytest.raises(OSError, match="shrank"):
            plain.answer(question)


def test_scattered_pages_take_three_round_trips_and_little_more_than_their_size(rng):
    old = rng.bytes(32 << 20)
    new = bytearray(old)
    for page in rng.choice(len(old) // 4096, 80, replace=False) * 4096:
        new[page : page + 4096] = rng.bytes(4096)
    outcome = update(old, bytes(new), sketch="inline", link_rate=LOOPBACK_RATE)
    assert outcome.rounds <= 3
    assert outcome.bytes < 80 * 4096 + len(old) / 500


def test_reading_ahead_leaves_no_pass_over_the_copy_for_the_answer(rng, monkeypatch):
    old, passes = rng.bytes(1 << 20), []
    new, make_index = old[5:], kernels.backend.make_index
    asker = FileAsker(old, Terms(len(new), 1), MemorySink(old, len(new)), sketch="never")
    answers = {question: FileAnswerer(new).answer(question) for question in asker.ask({})}
    monkeypatch.setattr(kernels.backend, "make_index", lambda *a: passes.append(make_index(*a)))
    asker.read_ahead()
    assert len(passes) == 1
    asker.ask(answers)
    assert len(passes) == 1


def test_the_publish_command_and_its_answerer_load_no_numpy():
    code = "import sys, _sketchcast_coordinator.commands.publish; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
