import mmap
import os
import resource
import signal
import tempfile

import pytest

from _sketchcast_node.capture.snapshot import snapshot, state_of
from _sketchcast_node.errors import SketchcastError
from tests.capture.databases import held_elsewhere, query

TABLE = "create table t as select randomblob(100000) as b"


def copied(path, copy):
    with snapshot(path) as taken:
        copy.write_bytes(os.pread(taken.fd, taken.size, 0))
    return copy


def test_the_lock_on_a_database_outlasts_a_mapping_of_it_and_ends_with_the_snapshot(tmp_path):
    with held_elsewhere(path := tmp_path / "db", timeout=0) as execute:
        execute(TABLE)
        with snapshot(path) as taken:
            mmap.mmap(taken.fd, 0, access=mmap.ACCESS_READ).close()
            assert execute("delete from t") == "database is locked"
            kept = mmap.mmap(taken.fd, 0, access=mmap.ACCESS_READ)
        assert execute("delete from t") == "[]"
        kept.close()


def test_a_copy_has_the_schema_version_of_its_original(tmp_path):
    with held_elsewhere(path := tmp_path / "db") as execute:
        execute("pragma journal_mode = wal", TABLE, "create table u(x)", "create table v(x)")
        copy = copied(path, tmp_path / "copy")
    assert query(copy, "pragma schema_version") == 3
    assert query(copy, "pragma integrity_check") == "ok"


def test_a_reader_that_opens_a_database_does_not_change_its_snapshot(tmp_path):
    with held_elsewhere(path := tmp_path / "db") as execute:
        execute(TABLE, "insert into t values (1)", "pragma journal_mode = wal", "delete from t")
    with held_elsewhere(path) as execute:
        execute("select * from t")
        assert (tmp_path / "db-wal").exists()
        copied(path, tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == path.read_bytes()


@pytest.mark.parametrize(("length", "journal"), [(248, "memory"), (251, "wal"), (255, "memory")])
def test_a_name_too_long_for_a_journal_beside_it(tmp_path, length, journal):
    with held_elsewhere(path := tmp_path / "db") as execute:
        execute(f"pragma journal_mode = {journal}", TABLE)
    with held_elsewhere(path := path.rename(tmp_path / ("n" * length))) as execute:
        assert execute(f"pragma journal_mode = {journal}", "insert into t values (1)") == "[]"
        assert query(copied(path, tmp_path / "copy"), "select count(*) from t") == 2


def test_a_hot_journal_is_named_and_left_alone(tmp_path):
    with held_elsewhere(path := tmp_path / "db") as execute:
        execute(TABLE, "pragma cache_size = 1", "begin", "update t set b = randomblob(200000)")
        execute.process.kill()
    with pytest.raises(SketchcastError, match="hot journal db-journal"), snapshot(path):
        pass
    assert (tmp_path / "db-journal").stat().st_size


def test_the_copy_has_no_name_and_lack_of_room_for_it_is_blamed_on_its_folder(
    tmp_path, monkeypatch
):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    with held_elsewhere(path := tmp_path / "db") as execute:
        execute("pragma journal_mode = wal", TABLE)
        with snapshot(path) as taken:
            assert taken.is_copy and not any(scratch.iterdir())
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
        try:
            with pytest.raises(SketchcastError, match=f"folder {scratch}.*TMPDIR"), snapshot(path):
                pass
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize(
    ("header", "beside", "start"),
    [
        (b"", "db-wal", b"\x37\x7f\x06\x82"),
        (b"", "db-journal", b"\xd9\xd5\x05\xf9\x20\xa1\x63\xd7"),
        (b"checksumDUCK", "db.wal", b"d"),
    ],
)
def test_a_database_whose_log_we_cannot_read_is_refused(tmp_path, header, beside, start):
    (path := tmp_path / "db").write_bytes(header + b"\x9d" * 4096)
    (tmp_path / beside).write_bytes(start + bytes(4096))
    with pytest.raises(SketchcastError, match=f"without {tmp_path / beside}"), snapshot(path):
        pass
    (tmp_path / beside).write_bytes(b"")
    assert copied(path, tmp_path / "copy").read_bytes() == path.read_bytes()


def test_a_file_that_is_only_named_like_a_log_is_no_reason_to_refuse(tmp_path):
    (path := tmp_path / "brick").write_bytes(b"red")
    (tmp_path / "brick-wal").write_bytes(b"many bricks")
    assert copied(path, tmp_path / "copy").read_bytes() == b"red"


def test_the_state_moves_when_a_commit_becomes_visible_and_not_when_it_is_read(tmp_path):
    path, log = tmp_path / "db", tmp_path / "db-wal"
    with held_elsewhere(path) as execute:
        execute("pragma journal_mode = wal", TABLE, "pragma wal_checkpoint(restart)")
        execute("insert into t values (1)")
        before, times = state_of(path), log.stat()
        copied(path, tmp_path / "copy")
        assert state_of(path) == before
        execute("insert into t values (2)")
        os.utime(log, ns=(times.st_atime_ns, times.st_mtime_ns))  # as if they had moved earlier
        assert log.stat().st_size == times.st_size and state_of(path) != before
