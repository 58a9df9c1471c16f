import os
import random

import numpy as np
import pytest
from blake3 import blake3

from _sketchcast_node.disk.files import OpenFile, Staged, remove_leftovers, rows_touched
from _sketchcast_node.disk.hashing import Follower, digest_of_private
from _sketchcast_node.disk.reading import digest_of, extents


@pytest.fixture(params=["nameless", "named"])
def folder(request, tmp_path, monkeypatch):
    """Also as on a system with neither O_TMPFILE nor copy_file_range."""
    if request.param == "named":
        monkeypatch.delattr(os, "O_TMPFILE")
        monkeypatch.delattr(os, "copy_file_range", raising=False)
    return tmp_path


@pytest.mark.parametrize("seed", range(12))
def test_a_copy_that_is_cut_padded_and_patched_equals_the_model(folder, seed):
    rng = random.Random(seed)
    pages = [rng.choice([bytes, rng.randbytes])(4096) for _ in range(rng.randrange(600))]
    old = b"".join(pages) + rng.randbytes(rng.choice([0, 1, 4095]))
    with Staged(folder, len(old)) as staged:
        staged.write(0, old)
        staged.replace(folder / "file")

    size = max(1, len(old) + rng.choice([0, -5000, 9001]))
    blocks = -(-size // 4096)
    model = (
        np.frombuffer(old[:size].ljust(blocks * 4096, b"\0"), np.uint16).reshape(blocks, -1).copy()
    )
    where = np.array(sorted(rng.sample(range(blocks), rng.randint(1, blocks))))
    rows = np.frombuffer(rng.randbytes(len(where) * 4096), np.uint16).reshape(len(where), -1).copy()
    rows[::2] = model[where[::2]]  # these become zero
    model[where] ^= rows
    with OpenFile.at(folder / "file") as copy, Staged(folder, size) as staged:
        staged.copy_from(copy.fd)
        staged.xor_rows(where, rows)
        assert (folder / "file").read_bytes() == old
        assert digest_of(staged.fd, size) == blake3(model.tobytes()[:size]).digest()
        filled = rows_touched(extents(staged.fd, size), blocks, 4096)
        assert filled[:-1][model[:-1].any(axis=1)].all()
        staged.replace(folder / "file")
    assert (folder / "file").read_bytes() == model.tobytes()[:size]
    assert [path.name for path in folder.iterdir()] == ["file"]


def test_zeros_take_no_room(folder):
    with Staged(folder, 1 << 24) as staged:
        staged.write(0, bytes(1 << 23) + b"x")
        assert os.fstat(staged.fd).st_blocks * 512 < 1 << 20


def test_an_abandoned_file_leaves_nothing(folder):
    Staged(folder, 10).write(0, b"abandoned!")
    (folder / ".sketchcast-0123456789abcdef.tmp").touch()
    (folder / ".sketchcast-notes.tmp").touch()
    remove_leftovers(folder)
    assert [path.name for path in folder.iterdir()] == [".sketchcast-notes.tmp"]


def test_only_a_database_clears_its_sidecars_and_never_a_published_one(folder):
    for name in ("db-wal", "db-shm", "db-journal", "text-wal"):
        (folder / name).touch()
    for name, content in (("db", b"SQLite format 3\0"), ("text", b"anything")):
        with Staged(folder, len(content)) as staged:
            staged.write(0, content)
            staged.replace(folder / name, published={"db-journal"})
    assert {path.name for path in folder.iterdir()} == {"db", "db-journal", "text", "text-wal"}


def test_every_way_to_hash_a_large_file_with_holes_agrees(tmp_path):
    piece = random.Random(0).randbytes((1 << 20) + 1)
    content = bytes(2_000_000) + piece * 35 + bytes(50_000) + piece + bytes(9000)
    with Staged(tmp_path, len(content)) as staged:
        staged.write(0, content)
        assert digest_of(staged.fd, len(content) + 5) == (digest := blake3(content).digest())
        assert digest_of(staged.fd, 34 << 20) == blake3(content[: 34 << 20]).digest()
        assert digest_of_private(staged, len(content)) == digest
        follower = Follower(staged)
        for start in range(2_000_000, len(content) - 9000, len(piece)):
            follower.add(start, min(start + len(piece), len(content) - 9000))
        assert follower.digest(len(content)) == digest
