"""Scanning a folder: what the listing holds, what is read again, and what a change does."""

import errno
import mmap
import os
import random
import shutil
import socket
import time
from contextlib import closing
from pathlib import Path

import pytest
from blake3 import blake3

from _sketchcast_node.capture import index, snapshot, walk, writers
from _sketchcast_node.capture.exclusion import Exclusion
from _sketchcast_node.capture.folder import Scanner
from _sketchcast_node.capture.members import SMALL_BYTES
from _sketchcast_node.capture.snapshot import ChangedError
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.folders.listing import join
from tests.background import repeating
from tests.capture.databases import held_elsewhere, query


@pytest.fixture
def top(tmp_path):
    for name in ("a/b/one", "a/two", "c/three", "four"):
        (path := tmp_path / "top" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(name)
    time.sleep(0.03)  # a tick of the file system's clock
    return tmp_path / "top"


@pytest.fixture
def reads(monkeypatch):
    """The paths that walks have read."""
    paths, read = [], walk.Walk._read
    monkeypatch.setattr(walk.Walk, "_read", lambda *a: paths.append(a[1].decode()) or read(*a))
    return paths


@pytest.fixture
def trusted_stamps(top):
    fd = os.open(top, os.O_RDONLY)
    is_trusted = writers.FileSystems().stamps_mappings(fd, top.stat())
    os.close(fd)
    if not is_trusted:
        pytest.skip("on this file system every file is read again")


def unpacked(scanned):
    """Each path's mode and bytes, a folder's mode, or a link's target."""
    tree = {}
    for path, folder in scanned.listing.folders.items():
        tree[os.fsdecode(path)] = folder.mode
        for entry in folder.entries():
            name = os.fsdecode(join(path, entry.name))
            if entry.kind == "link":
                tree[name] = os.fsdecode(entry.target)
            elif entry.kind == "file":
                with scanned.members.open(os.fsencode(name)) as fd:
                    tree[name] = entry.mode, os.pread(fd, entry.size, 0)
                assert blake3(tree[name][1]).digest() == entry.digest
    scanned.listing.check()
    return tree


def scan(top, *patterns, warn=pytest.fail, **terms):
    with closing(Scanner(top, Exclusion(patterns), warn)) as it, it.scan(**terms) as scanned:
        return unpacked(scanned)


def on_disk(top):
    tree = {"": top.stat().st_mode & 0o777}
    for path in top.rglob("*"):
        name, mode = str(path.relative_to(top)), path.lstat().st_mode & 0o777
        if path.is_symlink():
            tree[name] = os.readlink(path)  # noqa: PTH115 - a Path would tidy the target
        else:
            tree[name] = mode if path.is_dir() else (mode, path.read_bytes())
    return tree


def test_files_folders_links_modes_and_odd_names_are_listed_as_they_are(top):
    (top / "empty").mkdir(0o700)
    (top / "four").chmod(0o4751)
    (top / "large").write_bytes(random.Random(0).randbytes(SMALL_BYTES + 1))
    for name, target in {"out": "/etc", "loop": "loop", "a/up": "..//c/"}.items():
        os.symlink(target, top / name)  # noqa: PTH211
    for name in ("\udcff", "new\nline", "é", "e\u0301", "Four", "n" * 255, "four-wal"):
        (top / name).touch()
    os.utime(top / "Four", (0, 2**33))
    assert scan(top) == scan(top) == on_disk(top)


def test_random_edits_always_give_the_tree_that_is_on_disk(top):
    rng = random.Random(0)
    for _ in range(12):
        for _ in range(4):
            paths = sorted(top.rglob("*"))
            old = rng.choice(paths) if paths else top / "none"
            new = rng.choice([top, *(p for p in paths if p.is_dir())]) / rng.choice("abcde")
            if old == new or new in old.parents or old in new.parents:
                continue
            if new.is_dir():
                shutil.rmtree(new)
            new.unlink(missing_ok=True)
            match rng.randrange(5):
                case 0 if old.exists():
                    old.rename(new)
                case 1:
                    new.mkdir()
                case 2:
                    new.symlink_to(f"/nowhere/{rng.random()}")
                case 3 if old.is_file():
                    old.chmod(rng.choice([0o600, 0o755]))
                case _:
                    new.write_bytes(rng.randbytes(3))
        assert scan(top) == on_disk(top)


@pytest.mark.usefixtures("trusted_stamps")
def test_only_what_moved_is_read_again(top, reads):
    scan(top)
    reads.clear()
    times = (top / "a/two").stat()
    (top / "a/two").write_text("A/TWO")
    os.utime(top / "a/two", ns=(times.st_atime_ns, times.st_mtime_ns))
    (top / "c").rename(top / "a/b/moved")
    assert scan(top) == on_disk(top)
    assert reads == ["a/two"]


def test_a_file_read_in_the_tick_of_its_last_write_is_read_again(top, reads, monkeypatch):
    monkeypatch.setattr(writers, "_TICK_SECONDS", 3600)
    scan(top), scan(top)
    assert reads.count("four") == 2


def test_a_mapped_file_is_read_again_though_its_times_stand_still(top):
    with (top / "four").open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[:] = b"1111"
        scan(top)
        mapping[:] = b"2222"
    assert scan(top)["four"][1] == b"2222"


@pytest.mark.parametrize("damage", [lambda b: b[:-40], lambda b: b[:-40] + bytes(8) + b[-32:]])
def test_a_damaged_index_costs_only_a_full_reading(top, reads, damage):
    scan(top)
    path = index.index_path(top)
    assert path.stat().st_mode & 0o077 == 0
    path.write_bytes(damage(path.read_bytes()))
    assert scan(top) == on_disk(top) and len(reads) == 8


def test_an_index_that_cannot_be_kept_is_a_warning_and_one_inside_is_left_out(top, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(top / "four"))
    assert scan(top, warn=(warnings := []).append) == on_disk(top)
    assert "XDG_CACHE_HOME" in warnings[0]
    monkeypatch.setenv("XDG_CACHE_HOME", str(top / "c"))
    assert scan(top) == scan(top)


def test_special_files_are_skipped_with_a_warning_unless_excluded(top, monkeypatch):
    expected, warnings = on_disk(top), []
    os.mkfifo(top / "a/pipe")
    monkeypatch.chdir(top)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("socket")
    assert scan(top, warn=warnings.append) == expected
    assert warnings == [
        "skipping 'socket', which is a socket",
        "skipping 'a/pipe', which is a pipe",
    ]
    assert set(scan(top, "socket", "/a/", "thr*")) == {"", "c", "four"}


@pytest.mark.parametrize("name", ["two", "b"])
def test_what_cannot_be_read_is_named(top, monkeypatch, name):
    def refusing(path, *arguments, **options):
        if path == name.encode():  # as for any user but root, who may be running this
            raise PermissionError(errno.EACCES, "Permission denied")
        return really_open(path, *arguments, **options)

    really_open = os.open
    monkeypatch.setattr(os, "open", refusing)
    with pytest.raises(SketchcastError, match=f"{top}/a/{name}': Permission denied.*--exclude"):
        scan(top)
    assert "four" in scan(top, name)


def test_what_vanishes_during_the_scan_is_no_error_and_what_moves_is_not_lost(top):
    def meddle(path, _):
        if path == b"a/b" and (top / "c").exists():
            (top / "c").rename(top / "a/c")  # from where the walk has yet to go to where it was
            (top / "a/b/one").unlink()

    tree = scan(top, entering=meddle)
    assert tree == on_disk(top) and "a/c/three" in tree


def test_a_folder_that_is_taken_away_during_the_scan_is_not_an_empty_one(top):
    with pytest.raises(FileNotFoundError):
        scan(top, entering=lambda path, _: path == b"a" and shutil.rmtree(top))


def test_a_tree_too_deep_is_refused(top):
    top.joinpath(*"d" * 129).mkdir(parents=True)
    with pytest.raises(SketchcastError, match="more than 128 folders deep"):
        scan(top)


def test_a_file_is_waited_for_and_one_that_is_never_still_is_named(top, monkeypatch):
    with (top / "a/two").open("wb", buffering=0) as file:
        file.write(b"new!")
        with repeating(lambda _, stop: stop.wait(0.1) or file.write(b"new!"), 5):
            assert scan(top)["a/two"][1] == b"new!" * 6
        monkeypatch.setattr(snapshot, "_PATIENCE", 0.1)
        with (
            repeating(lambda n, stop: (os.pwrite(file.fileno(), b"%9d" % n, 0), stop.wait(0.01))),
            pytest.raises(ChangedError, match=r"a/two kept changing.*--exclude"),
        ):
            time.sleep(0.05)
            scan(top)


@pytest.mark.parametrize("journal", ["wal", "persist"])
@pytest.mark.parametrize("size", [1000, 2 * SMALL_BYTES])
def test_a_live_database_is_a_snapshot_without_its_sidecars(top, tmp_path, journal, size):
    def rows(scanned):
        tree = unpacked(scanned)
        assert [name for name in tree if "db" in name] == ["a/db"]
        (tmp_path / "copy").write_bytes(tree["a/db"][1])
        return query(tmp_path / "copy", "select count(*) from t")

    with (
        held_elsewhere(top / "a/db", timeout=0) as execute,
        closing(Scanner(top, Exclusion(), pytest.fail)) as scanner,
    ):
        execute(f"pragma journal_mode = {journal}", f"create table t as select randomblob({size})")
        time.sleep(0.03)
        for count in (1, 2):
            with scanner.scan() as scanned:
                assert rows(scanned) == count
            with scanner.scan() as scanned:
                assert execute("insert into t values (1)") == "[]"
                assert rows(scanned) == count
        assert not any("db" in name for name in scan(top, "db"))


def test_an_encrypted_database_with_a_log_is_refused(top):
    (top / "four-wal").write_bytes(b"\x37\x7f\x06\x82" + bytes(99))
    with pytest.raises(SketchcastError, match="four-wal"):
        scan(top)
    assert "four" not in scan(top, "four*")


def test_each_further_attempt_keeps_more_from_changing(top):
    def survives(attempt, *names):
        with closing(Scanner(top, Exclusion(), pytest.fail)) as it, it.scan(attempt=attempt) as s:
            before = on_disk(top)
            for name in names:
                (top / name).write_bytes(os.urandom((top / name).stat().st_size))
            return unpacked(s) == before

    (top / "large").write_bytes(bytes(SMALL_BYTES + 1))
    assert survives(0, "four")
    (top / "large").touch()
    assert survives(1, "four", "large")
    assert survives(2, "four", "large", "c/three")


def test_small_copies_are_read_on_a_python_without_memfd_create_such_as_condas(top, monkeypatch):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    before = on_disk(top)
    with closing(Scanner(top, Exclusion([]), pytest.fail)) as it, it.scan() as scanned:
        scanned.members.keep_bytes(b"four", b"four")
        (top / "four").write_text("changed since")
        assert unpacked(scanned) == before


def test_a_link_put_in_the_way_after_the_scan_is_not_followed(top, tmp_path):
    (top / "c/large").write_bytes(bytes(SMALL_BYTES + 1))
    with closing(Scanner(top, Exclusion(), pytest.fail)) as it, it.scan() as scanned:
        (top / "c").symlink_to(Path.rename(top / "c", tmp_path / "outside"))
        with pytest.raises(ChangedError, match="replaced"), scanned.members.open(b"c/large"):
            pass
