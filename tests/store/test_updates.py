"""Updates write what changed and read no more than the digest needs, and readers never notice."""

import ctypes
import mmap
import os
import random
import sqlite3
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from blake3 import blake3

from _sketchcast_node.alignment.dialogue import Verdict
from _sketchcast_node.coding.forms import Form, Rows, derive
from _sketchcast_node.coding.frame import Frame
from _sketchcast_node.delivery.ports import Short
from _sketchcast_node.disk import ranges
from _sketchcast_node.disk.files import Staged
from _sketchcast_node.store import incoming, sketches
from _sketchcast_node.store.drafts import Draft
from tests.integration.harness import eventually, rewrite_pages
from tests.store.support import (
    BASE,
    EYE,
    NAME,
    PATCHING_WAYS,
    WAYS,
    Keeper,
    code_of,
    converse,
    file_system,
    names_in,
)

LARGE = random.Random(1).randbytes(8 << 20)


def versions(content, count, pages=1):
    for seed in range(count):
        yield (content := rewrite_pages(content, pages, seed))


def retired(node):
    return node.root / "work" / "retired" / NAME


def warm_up(node, content=BASE):
    """Returns the last version. The next one would be patched into the retired copy."""
    for version in versions(content, 3):
        node.take(version)
    assert retired(node).exists()
    return version


def bytes_written():
    return int(Path("/proc/self/io").read_text().split("wchar:")[1].split()[0])


def edited(content, rng):
    at, count = rng.randrange(len(content) + 1), rng.choice([1, 100, 4096, 9000, 30_000])
    filler = rng.choice([bytes, rng.randbytes, rng.randbytes])(count)
    return rng.choice(
        [
            *[content[:at] + filler + content[at + count :]] * 5,
            content + filler,
            content[: max(0, len(content) - count)],
            content[:at] + filler + content[at:],
            content,
        ]
    )


@pytest.mark.parametrize("seed", range(6))
def test_random_edits_arrive_by_any_way(node, seed, monkeypatch):
    monkeypatch.setattr("_sketchcast_node.protocol.manifest.SEGMENT_BLOCKS", [32768, 34][seed % 2])
    rng, content = random.Random(seed), BASE
    for _ in range(25):
        content = edited(content, rng)
        manifest = node.take(content, rng.choice(WAYS + 3 * PATCHING_WAYS))
        assert node.path.read_bytes() == content and node.shelf.held(NAME) == manifest
        assert node.shelf.changed() == [] and names_in(node.path.parent) == [NAME]


@pytest.mark.parametrize("seed", range(20))
def test_ranges_behave_as_sets(seed):
    def points(spans):
        return {point for span in spans for point in range(*span)}

    rng = random.Random(seed)
    starts = [[rng.randrange(60) for _ in range(rng.randrange(9))] for _ in "ab"]
    a, b = ([(start, start + rng.randrange(12)) for start in some] for some in starts)
    assert points(ranges.minus(ranges.union(a), ranges.union(b))) == points(a) - points(b)
    assert points(ranges.within(ranges.union(a), 20, 40)) == points(a) & points([(20, 40)])
    assert ranges.total(ranges.union(a)) == len(points(a))


def test_a_draft_may_be_written_in_any_order(tmp_path):
    draft = Draft(tmp_path, 9000, None)
    draft.write(5000, b"late")
    draft.write(10, b"early")
    content = (bytes(10) + b"early").ljust(5000, b"\0") + b"late".ljust(4000, b"\0")
    assert draft.digest(draft.fresh()) == blake3(content).digest()


@pytest.mark.parametrize(("way", "coded"), [*((w, False) for w in PATCHING_WAYS), ("sketch", True)])
def test_from_the_third_version_on_only_the_change_is_written(tmp_path, way, coded):
    node, inodes = Keeper(tmp_path, coded=coded), []
    for number, content in enumerate(versions(LARGE, 5, pages=2)):
        before = bytes_written()
        node.take(content + b"grows" * 500 * number, way)
        assert number < 2 or bytes_written() - before < len(LARGE) / 30
        inodes.append(node.path.stat().st_ino)
    assert inodes[2:] == inodes[:-2]


def test_a_sparse_file_stays_sparse_and_is_patched_too(node):
    content = bytearray(8 << 20)
    for number, way in enumerate(2 * PATCHING_WAYS):
        content[:] = bytes(len(content))
        content[number << 20 : (number << 20) + 8192] = BASE[:8192]
        node.take(bytes(content), way)
        assert node.path.read_bytes() == content and node.path.stat().st_blocks * 512 < 1 << 17
    assert retired(node).exists()


def test_one_copy_keeps_no_second(tmp_path):
    warm_up(Keeper(tmp_path))
    node = Keeper(tmp_path, one_copy=True)
    for content in versions(BASE, 3):
        node.take(content)
        assert not [path for path in (tmp_path / "work").rglob("*") if path.is_file()]


def test_a_disk_that_fills_up_gets_the_retired_copy_back(node, monkeypatch):
    content = warm_up(node)
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=1e9, total=1e12))
    assert node.shelf.changed() == [] and not retired(node).exists()
    node.take(rewrite_pages(content, 1, 9))
    assert not retired(node).exists()


def test_an_update_decodes_and_derives_without_reading_the_copy(node, monkeypatch):
    def spy(frame, segment, rows):
        if type(frame) is not Frame:  # a plain one is the sender's
            read.append(rows)
        return sketch(frame, segment, rows)

    content, read, sketch = warm_up(node, LARGE), [], Frame.sketch
    monkeypatch.setattr(Frame, "sketch", spy)
    for way in 2 * PATCHING_WAYS:
        content = rewrite_pages(content, 3, node.version) + b"more"
        workspace = node.workspace(manifest := node.take(content, way))
        if way == "hop":  # as the source does next
            assert workspace.inspect()
            for form in Form.SKETCH, Form.LOCATOR:
                count, plain = (
                    workspace.derive((form, 0), 20),
                    Frame.plain(content, manifest.layout),
                )
                expected = derive(plain, form, 0, count, code_of(manifest))[:count]
                assert np.array_equal(workspace.read((form, 0), 0, count, EYE), expected)
    assert read == []


def test_a_commit_leaves_the_remembered_sketch_for_an_idle_moment(node, monkeypatch):
    content, sums, sketch_of = warm_up(node, LARGE), [], sketches.sketch_of
    node.shelf.catch_up()
    monkeypatch.setattr(sketches, "sketch_of", lambda *a: sums.append(a) or sketch_of(*a))
    node.take(content := rewrite_pages(content, 3, 7))
    assert not sums
    node.shelf.catch_up()
    assert len(sums) == 1
    node.take(rewrite_pages(content, 3, 8))
    assert len(sums) == 1


def test_a_small_change_is_sampled_alone_to_see_whether_the_file_compresses(node, monkeypatch):
    def verdict(content):
        manifest = node.next(content)
        upload = node.shelf.receive(manifest.name, "file", len(content), manifest.digest)
        converse(upload.ask, content)
        assert upload.finish()
        node.shelf.install_upload(upload, manifest._replace(compresses=upload.compresses))
        return upload.compresses, len(looks)

    looks, compresses = [], incoming.compresses
    monkeypatch.setattr(incoming, "compresses", lambda *a: looks.append(1) or compresses(*a))
    assert verdict(BASE) == (False, 1)
    assert verdict(content := rewrite_pages(BASE, 3, 0)) == (False, 1)
    assert verdict(content := content + b"some text " * 4000) == (True, 2)
    assert verdict(rewrite_pages(content, 3, 1)) == (True, 2)
    assert verdict(BASE[::-1]) == (False, 3)


def test_serving_packets_never_asks_the_file_system_for_holes(node, monkeypatch):
    content = BASE + bytes(len(BASE)) + BASE
    workspace = node.workspace(manifest := node.next(content))
    rows = derive(Frame.plain(content, manifest.layout), Form.WHOLE, 0, 192, code_of(manifest))
    monkeypatch.delattr(os, "lseek")
    for start, pieces in (0, [rows[:64]]), (64, []), (128, [rows[128:]]):
        workspace.write((Form.WHOLE, 0), start, pieces, EYE)
        assert workspace.is_hole((Form.WHOLE, 0), start, start + 64) == (not pieces)
    monkeypatch.undo()
    assert workspace.commit() and node.path.read_bytes() == content


def rot(path, at=5000):
    """Change a byte, and leave the size and the mtime as they were."""
    before = path.stat()
    with path.open("r+b") as file:
        os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, at)[0] ^ 1]), at)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize("way", PATCHING_WAYS)
@pytest.mark.parametrize("victim", ["replica", "retired copy"])
def test_damage_to_either_copy_never_reaches_a_version(node, way, victim):
    content = warm_up(node)
    rot(node.path if victim == "replica" else retired(node))
    for version in versions(content, 3):
        node.take(version, way)
        assert node.path.read_bytes() == version


def test_rot_that_no_timestamp_shows_costs_one_retry(node, monkeypatch):
    with monkeypatch.context() as patch:
        for module in "copies", "rebuilds":
            target = f"_sketchcast_node.store.{module}.imprint"
            patch.setattr(target, lambda s: (s.st_ino, s.st_size, s.st_mtime_ns, 0))
        patch.setattr("_sketchcast_node.store.ledger.Ledger.held", lambda self, n, _=0: self.get(n))
        content = rewrite_pages(warm_up(node, LARGE), 1, 9)
        rot(node.path), rot(retired(node))
        manifest = node.next(content)
        assert not node.fill(manifest, content, "sketch").commit()
        assert node.fill(manifest, content, "sketch").commit()
    assert node.path.read_bytes() == content


@pytest.mark.parametrize("is_same", [False, True])
def test_two_publishers_may_update_one_name_at_once(node, is_same):
    content = warm_up(node)
    rivals = [rewrite_pages(content, 1, 7), content if is_same else rewrite_pages(content, 1, 8)]
    uploads = [node.shelf.receive(NAME, "file", len(c), blake3(c).digest()) for c in rivals]
    for upload, rival in zip(uploads, rivals, strict=True):
        converse(upload.ask, rival)
        assert upload.finish()
    for upload, rival in zip(uploads, rivals, strict=True):
        node.shelf.install_upload(upload, node.next(rival))
        assert node.path.read_bytes() == rival
    for version in versions(rival, 2):
        node.take(version, "hop")
        assert node.path.read_bytes() == version


# Readers


def map_and_close(path, stack):
    """Python's own mappings keep a descriptor open, and those of most programs do not."""
    libc, size = ctypes.CDLL(None), ctypes.c_size_t(path.stat().st_size)
    libc.mmap.restype = ctypes.c_void_p
    with path.open("rb") as file:
        arguments = mmap.PROT_READ, mmap.MAP_SHARED, file.fileno(), ctypes.c_int64(0)
        address = ctypes.c_void_p(libc.mmap(None, size, *arguments))
    stack.callback(libc.munmap, address, size)
    return lambda: ctypes.string_at(address, size.value)


def hold_open(path, stack):
    file = stack.enter_context(path.open("rb"))
    return lambda: os.pread(file.fileno(), 1 << 24, 0)


def hard_link(path, stack):
    link = path.parent.parent / f"link-{time.monotonic_ns()}"
    os.link(path, link)
    return link.read_bytes


def hard_link_later(path, stack):
    later = path.parent.parent / "work" / "retired" / NAME
    return hard_link(later if later.exists() else path, stack)


def query(path, stack):
    db = stack.enter_context(closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)))
    db.execute("pragma cache_size = 1")
    return lambda: db.execute("select sum(n), max(n) from t").fetchone()


def read_through_fifty_versions(folder):
    """Returns how many of the updates were patched in place."""
    node, patched = Keeper(folder / "node"), 0
    kinds, readers = [map_and_close, hold_open, hard_link, hard_link_later, query], []
    with ExitStack() as stack, closing(sqlite3.connect(folder / "db", isolation_level=None)) as db:
        db.execute("pragma synchronous = off")
        db.execute("create table t (n, body)")
        db.executemany("insert into t values (0, randomblob(3000))", [()] * 64)
        for number in range(1, 51):
            db.execute("update t set n = ? where rowid = ?", (number, number))
            content = (folder / "db").read_bytes()
            with ExitStack() as brief:
                if retired(node).exists():  # a descriptor that no lease sees pins the inode
                    brief.callback(os.close, pin := os.open(retired(node), os.O_PATH))
                    inode = os.fstat(pin).st_ino
                else:
                    inode = None
                manifest = node.take(content, PATCHING_WAYS[number % 3])
                patched += node.path.stat().st_ino == inode
            if number % 4 == 0:
                read = kinds[number // 4 % len(kinds)](node.path, stack)
                readers.append((read, read()))
                assert node.workspace(manifest).inspect()  # a link changes the ctime
            assert node.path.read_bytes() == content
            assert all(read() == seen for read, seen in readers)
    return patched


def test_readers_keep_their_version(tmp_path):
    read_through_fifty_versions(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "patches"),
    [("ext4", 1), ("xfs", 1), ("tmpfs", 1), ("xfs with reflinks", 0), ("overlayfs", 0)],
)
def test_readers_keep_their_version_on_each_file_system(tmp_path, kind, patches):
    with file_system(kind, tmp_path) as top:
        patched = read_through_fifty_versions(top)
    assert patched >= 25 if patches else patched == 0


@pytest.mark.parametrize("is_right", [True, False])
def test_whoever_opens_a_copy_in_mid_patch_waits_for_a_whole_version(node, monkeypatch, is_right):
    """It also breaks the lease, whose usual signal would end this process."""

    def overwrite(staged, offset, data):
        real(staged, offset, data)
        if not openers:
            script = "import sys; sys.stdout.buffer.write(open(sys.argv[1], 'rb').read())"
            command = [sys.executable, "-Sc", script, f"/proc/{os.getpid()}/fd/{staged.fd}"]
            openers.append(subprocess.Popen(command, stdout=subprocess.PIPE))
            eventually(lambda: "BREAKING" in Path(f"/proc/self/fdinfo/{staged.fd}").read_text())

    old, openers, real = warm_up(node), [], Staged.overwrite
    new = rewrite_pages(old, 3, 9)
    workspace = node.fill(node.next(new if is_right else BASE), new, "aligned")
    monkeypatch.setattr(Staged, "overwrite", overwrite)
    assert workspace.commit() == is_right
    assert openers[0].communicate()[0] == node.path.read_bytes() == (new if is_right else old)


def test_a_dialogue_that_ends_in_a_sketch_says_how_many_rows_will_do(node, monkeypatch):
    # Which changes suit a sketch is alignment's to decide, and is tested there.
    choice = "_sketchcast_node.alignment.choice.rows_by_block"
    monkeypatch.setattr(choice, lambda *_: Rows(62, 122))
    node.take(LARGE)
    content = rewrite_pages(LARGE, 60)
    workspace = node.workspace(node.next(content))
    options = {"attempt": 0, "uses_copy": True, "may_sketch": True}
    converse(lambda answers: workspace.ask(answers, **options), content, Verdict.SKETCH)
    assert workspace.prepare()
    assert workspace.decode(0, Rows(0, 0, 0)) == Short(Rows(62, 122), has_clue=True)


def test_a_shifted_file_is_hashed_while_it_is_written(node, monkeypatch):
    node.take(LARGE)
    monkeypatch.delattr("_sketchcast_node.store.drafts.digest_of_private")
    monkeypatch.setattr("_sketchcast_node.disk.hashing.WINDOW_BYTES", 1 << 20)
    content = LARGE[: 1 << 20] + b"inserted" + LARGE[1 << 20 :]
    node.take(content, "aligned")
    assert node.path.read_bytes() == content


def shifted(content, rng):
    """Parts move, and among them are holes."""
    cuts = sorted(rng.randrange(len(content)) for _ in range(3))
    parts = [content[a:b] for a, b in pairwise([0, *cuts, len(content)])]
    parts.append(rng.choice([bytes, rng.randbytes])(rng.choice([1, 100, 20_000, 150_000])))
    rng.shuffle(parts)
    return b"".join(parts)[: rng.randrange(400_000, 500_000)]


@pytest.mark.parametrize("copies_ranges", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_random_shifts_arrive_over_the_retired_copy(node, seed, copies_ranges, monkeypatch):
    if not copies_ranges:
        monkeypatch.delattr("os.copy_file_range", raising=False)
    rng, content, rewritten = random.Random(seed), BASE + bytes(50_000) + LARGE[:150_000], 0
    for _ in range(12):
        content = shifted(content, rng) if rng.random() < 0.8 else edited(content, rng)
        spare = retired(node).exists() and retired(node).stat().st_ino
        node.take(content, rng.choice(["aligned", "hop"]))
        assert node.path.read_bytes() == content
        rewritten += node.path.stat().st_ino == spare
    assert rewritten >= 4


def test_a_reader_of_a_shifted_file_keeps_its_version(node):
    node.take(BASE)
    with node.path.open("rb") as reader:
        for count in range(1, 5):
            node.take(content := b"!" * count + BASE, "aligned")
            assert node.path.read_bytes() == content
        assert reader.read() == BASE


def test_a_shifted_file_that_would_outlast_a_lease_is_written_afresh(node, monkeypatch):
    monkeypatch.setattr("_sketchcast_node.store.rebuilds._MOST_REWRITTEN_BYTES", len(BASE))
    content = b"!" + warm_up(node)
    node.take(content, "aligned")
    assert node.path.read_bytes() == content and not retired(node).exists()
