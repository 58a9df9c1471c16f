"""What a watcher notices, and what it lets pass."""

import mmap
import os
import time
from contextlib import closing, contextmanager

import pytest

from _sketchcast_node.capture import subject as subjects
from _sketchcast_node.capture.exclusion import Exclusion
from _sketchcast_node.capture.subject import Subject
from _sketchcast_node.capture.writers import FileSystems
from tests.capture.databases import held_elsewhere


@contextmanager
def watched(path, *patterns):
    with closing(Subject(path, Exclusion(patterns), pytest.fail, is_watched=True)) as subject:
        yield subject


def identity(subject):
    with subject.capture() as version:
        return version.identity


def notices(subject, change):
    identity(subject)
    before = subject.state()
    change()
    return subject.state() != before


@pytest.fixture
def audits_at_once(monkeypatch):
    monkeypatch.setattr(subjects, "_AUDIT_SECONDS", 0)
    monkeypatch.setattr(subjects, "_AUDIT_SPACING", 1e-9)


def test_every_kind_of_change_in_a_folder_moves_its_state_and_no_reading_does(tmp_path):
    (top := tmp_path / "top").mkdir()
    with watched(top, "*.tmp", "cache/") as subject:
        for change in (
            lambda: (top / "a/b").mkdir(parents=True),
            lambda: (top / "a/b/file").write_text("x"),
            lambda: (top / "a").rename(top / "c"),
            lambda: (top / "c/b/file").chmod(0o700),
            lambda: (top / "c/link").symlink_to("b"),
            lambda: top.chmod(0o700),
            lambda: (top / "c").rename(tmp_path / "outside"),
            lambda: (top.rename(tmp_path / "old"), top.mkdir()),
        ):
            assert notices(subject, change)
        for change in (
            lambda: identity(subject),
            lambda: (top / "x.tmp").write_text("x"),
            lambda: (top / "cache/deep").mkdir(parents=True),
            lambda: (tmp_path / "outside/b/file").write_text("y"),
        ):
            assert not notices(subject, change)


@pytest.mark.parametrize("name", ["db", "."])
def test_a_commit_moves_the_state_and_a_snapshot_does_not(tmp_path, name):
    with held_elsewhere(tmp_path / "db") as execute, watched(tmp_path / name) as subject:
        execute("pragma journal_mode = wal", "create table t(x)")
        assert not notices(subject, lambda: identity(subject))
        assert notices(subject, lambda: execute("insert into t values (1)"))


@pytest.mark.usefixtures("audits_at_once")
@pytest.mark.parametrize("name", ["file", "."])
def test_an_audit_finds_a_second_write_to_a_mapped_page(tmp_path, name):
    (tmp_path / "file").write_bytes(bytes(100))
    with (tmp_path / "file").open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[0] = 1
        with watched(tmp_path / name) as subject:
            first = identity(subject)
            assert identity(subject) == first
            mapping[0] = 2
            assert subject.is_audit_due() and identity(subject) != first


@pytest.mark.usefixtures("audits_at_once")
def test_a_file_that_nobody_can_write_unseen_is_never_read_again(tmp_path):
    (path := tmp_path / "file").write_bytes(b"x")
    with path.open("rb") as file:
        if not FileSystems().is_watertight(file.fileno(), path.stat(), os.geteuid()):
            pytest.skip("on this file system every file is audited")
    time.sleep(0.03)
    with watched(path) as subject:
        identity(subject)
        assert not subject.is_audit_due()
