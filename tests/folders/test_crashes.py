"""Replicas of folders under kills, without root, on poor file systems, and around mount points."""

import ctypes
import errno
import os
import shutil
import sys
import tempfile
import traceback
from itertools import count
from pathlib import Path

import pytest

from _sketchcast_node.disk import linux
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.protocol.manifest import Stamp
from _sketchcast_node.store.shelf import DiskShelf
from _sketchcast_node.store.trees import arranging
from tests.folders.kit import (
    answerer_of,
    deliver,
    fetch,
    listing_of,
    manifest_of,
    read_tree,
    tree_of,
    workspace,
    write_tree,
)

FIRST = tree_of({"a/edit": b"0" * 200, "a/stay": b"s" * 200, "gone/x": b"x", "old": b"m" * 200})
SECOND = FIRST | tree_of({"a/edit": b"1" * 200})
THIRD = tree_of(
    {"a/edit": b"2" * 200, "a/stay": b"s" * 200, "gone": ("link", b"a"), "new/old": b"m" * 200}
)
KILLED, SKIPPED, NOBODY = 9, 10, 65534
STEPS = {os.rename, os.replace, os.link, os.unlink, os.mkdir, os.rmdir, os.symlink, os.fchmod}


def in_child(function):
    """Run in a process of its own, and return the exit status."""
    if not (pid := os.fork()):
        try:
            function()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    assert status in (0, KILLED, SKIPPED)
    return status


def die_at(step):
    """Exit at once, as if killed, just before this one of the calls that change the disk."""
    calls = count()

    def watch(_frame, event, function):
        if event == "c_call" and function in STEPS and next(calls) == step:
            os._exit(KILLED)

    sys.setprofile(watch)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.slow
@pytest.mark.parametrize(
    ("any_size", "can_exchange"),
    [("small", True), ("large", True), ("large", False)],
    indirect=["any_size"],
)
def test_a_kill_at_any_step_leaves_one_whole_version(tmp_path, monkeypatch, any_size, can_exchange):
    if not can_exchange:
        monkeypatch.setattr(linux, "exchange", lambda *_: False)
    monkeypatch.setattr(os, "fsync", lambda fd: None)  # a killed process loses no writes
    seen = set()
    for step in count():
        root = tmp_path / str(step)
        shelf = DiskShelf(root, coded=False)
        deliver(shelf, "site", FIRST, 1)
        deliver(shelf, "site", SECOND, 2)

        def update(shelf=shelf, step=step):
            die_at(step)
            deliver(shelf, "site", THIRD, 3)
            shelf.trees.patrol.step()

        if in_child(update) != KILLED:
            break
        copy = root / "files/site"
        assert copy.exists() or not can_exchange
        seen.add("missing" if not copy.exists() else read_tree(copy) == THIRD)
        shelf = DiskShelf(root, coded=False)
        (recorded,) = shelf.manifests()
        assert read_tree(copy) == {2: SECOND, 3: THIRD}[recorded.stamp.version]
        for version, tree in (3, THIRD), (4, FIRST):
            deliver(shelf, "site", tree, version)
            assert read_tree(copy) == tree
        shelf.trees.patrol.step()
        left = [path for path in (root / "work/trees/site").iterdir() if path.name != "index"]
        assert [read_tree(path) for path in left] == [FIRST] * (any_size == "large")
    assert seen == ({False, True} if can_exchange else {False, "missing", True})


def test_all_that_is_new_is_synced_before_the_swap(tmp_path, monkeypatch, any_size):
    shelf, events = DiskShelf(tmp_path, coded=False), []
    deliver(shelf, "site", FIRST, 1)
    fsync, exchange = os.fsync, linux.exchange
    monkeypatch.setattr(os, "fsync", lambda fd: (events.append(os.fstat(fd).st_ino), fsync(fd)))
    monkeypatch.setattr(linux, "exchange", lambda *a: (events.append("swap"), exchange(*a))[1])
    deliver(shelf, "site", THIRD, 2)
    swap = events.index("swap")
    new = {(shelf.folder / "site" / path).stat().st_ino for path in ("", "a", "a/edit", "new")}
    assert new <= set(events[:swap])
    assert shelf.folder.stat().st_ino in events[swap:]

    events.clear()
    monkeypatch.setattr(arranging, "sync_file_system", lambda fd: events.append("all"))
    deliver(shelf, "site", tree_of({f"{i}": b"%d" % i for i in range(200)}), 3)
    assert events.index("all") < events.index("swap") < len(events) < 10


def test_a_file_system_without_exchange_or_hard_links_will_do(
    tmp_path, monkeypatch, caplog, any_size
):
    def link(source, *arguments, real=os.link, **options):
        if isinstance(source, bytes):
            raise PermissionError(errno.EPERM, "no hard links")
        real(source, *arguments, **options)

    monkeypatch.setattr(linux, "exchange", lambda *_: False)
    monkeypatch.setattr(os, "link", link)
    shelf = DiskShelf(tmp_path, coded=False)
    for version, tree in enumerate([FIRST, SECOND, THIRD, FIRST], 1):
        deliver(shelf, "site", tree, version)
        assert read_tree(shelf.folder / "site") == tree
    assert caplog.text.count("cannot exchange two names") == 1


def test_a_full_disk_leaves_the_old_version_and_no_rubbish(tmp_path, monkeypatch, any_size):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    shelf = DiskShelf(tmp_path, coded=False)
    deliver(shelf, "site", FIRST, 1)
    space = workspace(shelf, manifest_of("site", listing_of(THIRD), 2))
    fetch(space, answerer_of(THIRD).answer)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "symlink", full)
        space.commit()
    assert read_tree(shelf.folder / "site") == FIRST
    assert not list((tmp_path / "work/trees/site").iterdir())
    deliver(shelf, "site", THIRD, 2)
    assert read_tree(shelf.folder / "site") == THIRD


def read_only(tree):
    modes = {"folder": 0o555, "file": 0o444}
    return {
        p: (k, modes[k], *rest[1:]) if k in modes else (k, *rest) for p, (k, *rest) in tree.items()
    }


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_read_only_folders_need_no_root(any_size):
    def work():
        if os.geteuid() == 0:
            os.chown(root, NOBODY, NOBODY)
            os.setgid(NOBODY)
            os.setuid(NOBODY)
            ctypes.CDLL(None).prctl(4, 1, 0, 0, 0)  # PR_SET_DUMPABLE, for /proc/self/fd
        shelf, copy = DiskShelf(root / "node", coded=False, into=root / "into"), root / "into/site"
        for version, tree in enumerate([FIRST, SECOND, THIRD, FIRST], 1):
            deliver(shelf, "site", read_only(tree), version)
            assert read_tree(copy) == read_only(tree)
        for damaged in copy / "a/stay", copy / "a", copy:
            damaged.chmod(0)
            deliver(shelf, "site", read_only(FIRST), 4)
            assert read_tree(copy) == read_only(FIRST)
        closed = tree_of({"d": ("folder", 0o011), "d/f": ("file", 0o044, b"secret")})
        deliver(shelf, "site", closed, 5)
        assert read_tree(copy)[b"d/f"] == ("file", 0o444, b"secret")
        assert not deliver(shelf, "site", closed, 5).questions
        deliver(shelf, "site", read_only(FIRST), 6)
        removal = shelf.held("site")._replace(kind="removed", size=0, stamp=Stamp(1, 7))
        shelf.install_upload(None, removal)
        assert not [path for path in (root / "into").rglob("*") if not path.is_dir()]

    deliver(DiskShelf(root := Path(tempfile.mkdtemp()) / "warm", coded=False), "site", FIRST, 1)
    root = root.parent
    try:
        assert in_child(work) == 0
    finally:
        shutil.rmtree(root)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_mount_point_is_refused_and_never_entered(tmp_path, any_size):
    libc, outside = ctypes.CDLL(None), tree_of({"precious": b"not ours"})
    write_tree(tmp_path / "outside", outside)

    def bind(place):
        assert libc.mount(bytes(tmp_path / "outside"), bytes(place), None, 0x1000, None) == 0

    def work():
        # A mount namespace of its own, from which no mount spreads.
        if libc.unshare(0x20000) or libc.mount(None, b"/", None, 0x44000, None):
            os._exit(SKIPPED)
        shelf = DiskShelf(tmp_path / "node", coded=False)
        deliver(shelf, "site", FIRST, 1)
        deliver(shelf, "site", SECOND, 2)
        for hidden in (tmp_path / "node/work/trees/site").glob("tree-*"):
            bind(hidden / "gone")
        shelf.trees.patrol.step()
        deliver(shelf, "site", THIRD, 3)
        bind(shelf.folder / "site/a")
        with pytest.raises(SketchcastError, match="'a' in the copy is a mount point"):
            deliver(shelf, "site", FIRST, 4)
        (shelf.folder / "top").mkdir()
        bind(shelf.folder / "top")
        with pytest.raises(SketchcastError, match="mount the folder above it"):
            deliver(shelf, "top", FIRST, 1)

    if in_child(work) == SKIPPED:
        pytest.skip("needs the right to mount")
    assert read_tree(tmp_path / "outside") == outside
