import mmap
import os
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from blake3 import blake3

from _sketchcast_node.capture import snapshot as snapshots
from _sketchcast_node.capture.snapshot import ChangedError, snapshot
from _sketchcast_node.errors import SketchcastError
from tests.background import repeating


def read(path):
    with snapshot(path) as taken:
        content = os.pread(taken.fd, taken.size, 0)
        assert blake3(content).digest() == taken.digest
        return content


@contextmanager
def writing(path, write, times, mode="r+b", pause=0.02):
    """Another thread keeps the file open, and writes to it now and then."""

    def again(count, stop):
        if not stop.wait(pause):
            write(file, count + 1)

    with path.open(mode, buffering=0) as file:
        write(file, 0)
        with repeating(again, times):
            yield


def test_a_writer_that_pauses_between_its_pieces_is_waited_for(tmp_path):
    (path := tmp_path / "file").write_bytes(b"old!" * 20)
    with writing(path, lambda file, _: file.write(b"new!"), 19):
        assert read(path) == b"new!" * 20


def test_a_busy_log_is_taken_as_it_once_was(tmp_path, monkeypatch):
    monkeypatch.setattr(snapshots, "_GROWING_SECONDS", 0.1)
    (path := tmp_path / "log").touch()
    with writing(path, lambda file, count: file.write(b"line %d\n" % count), 3000, "ab"):
        content = read(path)
        time.sleep(0.1)
    assert content.endswith(b"\n") and path.read_bytes()[:-1].startswith(content)


def test_a_file_that_is_never_still_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(snapshots, "_PATIENCE", 0.5)
    (path := tmp_path / "file").touch()
    with (
        writing(path, lambda file, count: os.pwrite(file.fileno(), b"%9d" % count, 0), 3000),
        pytest.raises(ChangedError, match="kept changing"),
    ):
        read(path)


@pytest.mark.parametrize("rest", [b"", b"\x10\0\1\1" + bytes(5000), b"\x10\0\2\2" + b"x" * 5000])
def test_a_file_that_only_starts_like_a_database_is_taken_as_it_is(tmp_path, rest):
    (path := tmp_path / "file").write_bytes(b"SQLite format 3\0" + rest)
    assert read(path) == b"SQLite format 3\0" + rest
    assert list(tmp_path.iterdir()) == [path]


def test_a_pipe_is_refused_without_waiting_for_a_writer(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(SketchcastError, match="not a regular file"):
        read(tmp_path / "pipe")


def test_a_writer_is_waited_for_to_the_end_of_our_patience(tmp_path, monkeypatch):
    monkeypatch.setattr(snapshots, "_PATIENCE", 1.5)
    (path := tmp_path / "file").write_bytes(b"old!" * 100)
    with (
        writing(path, lambda file, _: file.write(b"new!"), 99, pause=0.3),
        pytest.raises(ChangedError, match="kept changing"),
    ):
        read(path)


def test_a_file_that_is_being_filled_is_not_taken_for_a_log(tmp_path, monkeypatch):
    monkeypatch.setattr(snapshots, "_GROWING_SECONDS", 0.1)
    with writing(path := tmp_path / "file", lambda file, _: file.write(b"new!"), 7, "wb", 0.3):
        assert read(path) == b"new!" * 8


def test_a_writer_through_a_mapping_is_waited_for_though_no_time_moves(tmp_path):
    (path := tmp_path / "file").write_bytes(b"old!" * 10)
    with path.open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        with writing(path, lambda *_: mapping.write(b"new!"), 9, pause=0.2):
            assert read(path) == b"new!" * 10
        with snapshot(path) as taken:
            assert not taken.is_settled


def test_a_file_that_is_replaced_all_the_time_is_taken_whole(tmp_path):
    def replace(count, stop):
        (tmp_path / "draft").write_bytes(b"%9d" % count * 100)
        (tmp_path / "draft").rename(path)
        stop.wait(0.01)

    (path := tmp_path / "file").write_bytes(b"%9d" % 0 * 100)
    with repeating(replace):
        content = read(path)
    assert content == content[:9] * 100


@pytest.mark.parametrize(
    "name", ["/proc/filesystems", "/proc/sys/kernel/ostype", "/sys/devices/system/cpu/possible"]
)
def test_a_file_that_hides_its_size_is_read_to_its_end(name):
    if not (path := Path(name)).exists():
        pytest.skip(f"there is no {name}")
    assert read(path) == path.read_bytes() != b""


def test_the_permission_bits_are_taken_without_the_set_id_bits(tmp_path):
    (path := tmp_path / "program").write_bytes(b"#!")
    path.chmod(0o4750)
    with snapshot(path) as taken:
        assert taken.mode == 0o750
