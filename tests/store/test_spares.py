import os
from types import SimpleNamespace

import pytest

from _sketchcast_node.disk.files import OpenFile, write_atomically
from _sketchcast_node.store import spares as module
from _sketchcast_node.store.spares import Spares

OLD, NEW = b"o" * (8 << 20), b"n" * (8 << 20)


@pytest.fixture
def updated(tmp_path, monkeypatch):
    """A file that has just been replaced, on a disk with room."""
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=2e9))
    (path := tmp_path / "file").write_bytes(OLD)
    spares = Spares()
    old = spares.hold(path)
    write_atomically(path, NEW, durable=False)
    spares.replaced(path, old, wants_spare=True)
    return spares, path


def test_a_spare_is_a_private_copy_that_is_taken_once(updated):
    spares, path = updated
    assert spares.has_work
    spares.work()
    assert not spares.has_work
    staged = spares.take(path, OpenFile.at(path))
    assert staged.read(0, len(NEW)) == NEW and os.fstat(staged.fd).st_ino != path.stat().st_ino
    assert spares.take(path, OpenFile.at(path)) is None


def test_a_spare_of_a_file_that_has_changed_since_is_not_used(updated):
    spares, path = updated
    spares.work()
    path.write_bytes(b"edited")
    assert spares.take(path, OpenFile.at(path)) is None


def test_a_spare_expires(updated, monkeypatch):
    spares, path = updated
    spares.work()
    monkeypatch.setattr(module, "_KEPT_SECONDS", -1)
    assert spares.has_work
    spares.work()
    assert spares.take(path, OpenFile.at(path)) is None


def test_a_nearly_full_disk_gets_no_spare(updated, monkeypatch):
    spares, path = updated
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=1.1e9))
    spares.work()
    assert spares.take(path, OpenFile.at(path)) is None
