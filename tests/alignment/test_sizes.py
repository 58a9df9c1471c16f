"""Files that are too large to search in one go, or mostly holes."""

import mmap
import os

import numpy as np
import pytest

from _sketchcast_node.alignment import descent, gaps, questions
from _sketchcast_node.disk.reading import extents
from tests.alignment.support import random_pair, talk, update

MIB = 1 << 20


@pytest.fixture
def small_limits(monkeypatch):
    for name, value in {
        "_SPLIT_PIECES": 64,
        "_SPLIT_BYTES": 32 << 10,
        "_PART_BYTES": 32 << 10,
        "_PART_MARGIN": 8 << 10,
    }.items():
        monkeypatch.setattr(descent, name, value)
    monkeypatch.setattr(questions, "MAX_PIECES", 1000)
    for name, value in {
        "MAX_GAP_BYTES": 5000,
        "MAX_SPANS": 7,
        "_AT_ONCE": 0,
        "_WINDOW": 15_000,
    }.items():
        monkeypatch.setattr(gaps, name, value)


def test_random_edits_in_parts_and_many_questions(small_limits):
    for seed in range(20):
        update(*random_pair(np.random.default_rng(seed)), link_rate=10**9)


def test_parts_follow_a_shift_that_outgrows_their_margin(small_limits, rng, monkeypatch):
    monkeypatch.setattr(gaps, "MAX_SPANS", 1000)
    old = rng.bytes(MIB // 2)
    new = b"".join(old[at : at + 700] + b"+" * 100 for at in range(0, len(old), 700))
    assert update(old, new, link_rate=10**9).bytes < 0.3 * len(old)


class Tally:
    """A sink for a file that memory cannot hold."""

    def __init__(self, old):
        self.old, self.parts = old, []

    def copy(self, at, start, length):
        self.parts.append((at, start, length))

    def write(self, at, data):
        self.parts.append((at, bytes(data), len(data)))

    def read(self, start, length):
        out = bytearray(length)
        for at, source, size in self.parts:
            first, stop = max(at, start) - at, min(at + size, start + length) - at
            if first < stop:
                data, offset = (self.old, source) if isinstance(source, int) else (source, 0)
                out[at + first - start : at + stop - start] = data[offset + first : offset + stop]
        return out


def test_a_sparse_terabyte_costs_what_its_data_does(tmp_path, rng):
    islands, size = [rng.bytes(200_000) for _ in range(3)], 1 << 40

    def mapped(name, places):
        with (tmp_path / name).open("w+b") as file:
            file.truncate(size)
            for at, data in zip(places, islands, strict=True):
                os.pwrite(file.fileno(), data, at)
            return mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ), list(
                extents(file.fileno(), size)
            )

    places = 7, (1 << 39) + 12345, size - 200_000
    old, old_extents = mapped("old", (0, 1 << 39, size - 200_000))
    new, new_extents = mapped("new", places)
    if sum(stop - start for start, stop in old_extents) > 100 * MIB:
        pytest.skip("this file system does not report holes")
    for copy, holes, most in (old, old_extents, 30_000), (b"", None, 620_000):
        outcome = talk(copy, new, sketch="verdict", sink=Tally(copy), extents=(holes, new_extents))
        assert [outcome.sink.read(at, 200_000) for at in places] == islands
        assert outcome.bytes < most
        assert outcome.rounds <= 11
        assert (
            sum(len(part[1]) for part in outcome.sink.parts if isinstance(part[1], bytes))
            < 16 * MIB
        )
