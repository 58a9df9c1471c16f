"""A second reader of questions, written from docs/alignment.md, gives the same answers."""

import re
from pathlib import Path

import numpy as np

from _sketchcast_node.alignment.dialogue import Question
from _sketchcast_node.alignment.file import FileAnswerer
from _sketchcast_node.alignment.packing import zstd
from tests.alignment.support import crc, edited, text, update


def numbers(stream, count):
    for _ in range(count):
        digits = [next(stream)]
        while digits[-1] > 127:
            digits.append(next(stream))
        yield sum((digit & 127) << 7 * i for i, digit in enumerate(digits))


def spans(stream, size):
    unit, count, *orders = numbers(stream, 4)
    bits = (byte >> i & 1 for byte in stream for i in range(8))
    widths = [len(list(iter(bits.__next__, 1))) + order for order in orders * count]
    bounds = [-1]
    for width, order in zip(widths, orders * count, strict=True):
        value = sum(next(bits) << i for i in range(width)) + (1 << width)
        bounds.append(bounds[-1] + 1 + value - (1 << order))
    return [range(a << unit, min(b << unit, size)) for a, b in np.reshape(bounds[1:], (-1, 2))]


def check_hashes(stream, new, answer):
    k, low, t, p, f = numbers(stream, 5)
    starts = [at for span in spans(stream, len(new)) for at in span[:: 1 << p]]
    pieces = [new[at : at + (1 << p)] for at in starts if not f or ((at >> p) + 1) % (1 << f)]
    digits = "".join(f"{crc(x.ljust(1 << p, bytes(1)), (k, low)) >> k - t:0{t}b}" for x in pieces)
    assert "".join(f"{byte:08b}" for byte in answer[1:]) == digits + "0" * (-len(digits) % 8)


def check_gaps(stream, new, answer):
    _, reach, before, after = numbers(stream, 4)
    gaps = spans(stream, len(new))
    context = bytes(
        new[at]
        for at in range(max(gaps[0].start - before, 0), min(gaps[-1].stop + after, len(new)))
        if any(gap.start - reach <= at < gap.stop + reach for gap in gaps)
        and not any(at in gap for gap in gaps)
    )
    prefix = zstd.ZstdDict(context, is_raw=True).as_prefix
    assert answer[0] == 1
    data = zstd.decompress(b"\x28\xb5\x2f\xfd" + answer[1:], prefix)
    assert data == b"".join(new[gap.start : gap.stop] for gap in gaps)


def test_answers_are_as_the_manual_says(rng):
    new = old = text(rng, 20_001)
    for _ in range(12):
        new = edited(rng, new, "insert", 40, text)
    answers = update(old, new).answers
    assert len(answers) >= 3
    for question, answer in answers.items():
        (check_hashes, check_gaps)[question.text[0]](iter(question.text[1:]), new, answer)


def test_the_example_in_the_manual():
    page = (Path(__file__).parents[2] / "docs/alignment.md").read_text()
    question, new, answer = re.findall("`(.*?)`", page.partition("For example, ")[2])[:3]
    answerer = FileAnswerer(new.encode())
    assert answerer.answer(Question(bytes.fromhex(question), 3)) == bytes.fromhex(answer)
