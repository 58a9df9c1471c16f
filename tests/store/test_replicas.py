"""What a replica has beside its bytes, where it is kept, and its removal."""

import errno
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from _sketchcast_node.errors import SketchcastError
from tests.integration.harness import rewrite_pages
from tests.store.attributes import ACCESS, DEFAULT, acl, everything_about, mode_of, set_attribute
from tests.store.support import BASE, NAME, WAYS, Keeper, names_in

NEXT = rewrite_pages(BASE, 2)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("published", "umask", "expected"),
    [(0o600, 0o022, 0o600), (0o777, 0o022, 0o755), (0o664, 0o077, 0o600), (None, 0o002, 0o664)],
)
def test_a_new_copy_has_the_published_bits_less_the_umask(node, way, published, umask, expected):
    os.umask(umask)
    node.take(BASE, way, mode=published)
    assert mode_of(node.path) == expected


@pytest.mark.parametrize("way", WAYS)
def test_a_copy_keeps_all_that_the_operator_gave_it(node, way):
    for seed in range(3):
        node.take(rewrite_pages(BASE, 1, seed), way, mode=0o644)
    if os.geteuid() == 0:
        os.chown(node.path, 1001, 1002)
    set_attribute(node.path, "user.origin", b"here")
    set_attribute(node.path, ACCESS, acl(group=0))
    node.path.chmod(0o2750)
    subprocess.run(["chattr", "+dA", node.path], capture_output=True)
    before = everything_about(node.path)
    for seed in range(3, 7):
        node.take(rewrite_pages(BASE, 1, seed), way, mode=0o600)
        assert everything_about(node.path) == before


def test_what_the_operator_took_away_does_not_come_back_with_the_retired_copy(node):
    node.take(BASE)
    set_attribute(node.path, "user.origin", b"here")
    set_attribute(node.path, ACCESS, acl(group=4))
    manifest, retired = node.take(NEXT), node.root / "work" / "retired" / NAME
    inode = retired.stat().st_ino
    for name in os.listxattr(node.path):
        os.removexattr(node.path, name)
    node.path.chmod(0o400)
    assert node.shelf.changed() == [NAME] and node.workspace(manifest).inspect()
    node.take(BASE)
    assert node.path.stat().st_ino == inode
    assert (os.listxattr(node.path), mode_of(node.path)) == ([], 0o400)


def test_a_default_acl_applies_to_a_new_copy_only(node):
    node.take(BASE, name="old", mode=0o640)
    set_attribute(node.path.parent, DEFAULT, acl(group=4))
    os.umask(0o077)
    node.take(NEXT, name="old", mode=0o640)
    node.take(BASE, mode=0o666)
    assert os.listxattr(node.path.with_name("old")) == []
    assert os.getxattr(node.path, ACCESS) == acl(group=4)


def test_an_acl_that_cannot_be_kept_gives_the_group_nothing_more(node, monkeypatch, caplog):
    def refuse(*_):
        raise OSError(errno.EINVAL, "an id that is not mapped")

    node.take(BASE)
    set_attribute(node.path, ACCESS, acl(group=0))
    monkeypatch.setattr(os, "setxattr", refuse)
    node.take(NEXT)
    assert mode_of(node.path) == 0o600 and ACCESS in caplog.text


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_an_owner_that_a_user_namespace_does_not_map_is_no_obstacle(node):
    if subprocess.run(["unshare", "-r", "true"], capture_output=True).returncode:
        pytest.skip("no user namespaces here")
    node.take(BASE)
    os.chown(node.path, 1001, 1002)
    node.path.chmod(0o4755)
    script = "import sys; from tests.store.support import *; Keeper(sys.argv[1]).take(b'new')"
    command = ["unshare", "-r", sys.executable, "-c", script, node.root]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0 and "same owner" in done.stderr, done.stderr
    assert (node.path.read_bytes(), mode_of(node.path)) == (b"new", 0o755)


def test_a_hard_link_keeps_the_old_version_and_is_warned_of(node, tmp_path, caplog):
    node.take(BASE)
    os.link(node.path, tmp_path / "link")
    for seed in range(3):
        node.take(rewrite_pages(BASE, 1, seed))
    assert (tmp_path / "link").read_bytes() == BASE
    assert caplog.text.count("other hard links") == 1


def test_a_replica_can_be_run_while_it_is_still_being_served(node):
    program = Path(shutil.which("true")).read_bytes()
    for number, way in enumerate(["whole", "sketch", "sketch", "aligned"]):
        content = program + bytes([number + 1])
        workspace = node.fill(node.next(content, mode=0o755), content, way)
        assert workspace.commit()
        assert subprocess.run([node.path]).returncode == 0


def test_caches_and_scratch_are_private(tmp_path):
    os.umask(0)
    (tmp_path / "cache").mkdir()  # as an earlier release left it
    (tmp_path / "cache" / NAME).write_bytes(b"old stripes")
    relay = Keeper(tmp_path, coded=True)
    for content, way in (BASE, "whole"), (NEXT, "sketch"):
        relay.take(content, way, mode=0o666)
        assert mode_of(relay.path) == 0o600
    assert {mode_of(tmp_path / name) for name in ("cache", "scratch", "work")} == {0o700}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("elsewhere", ["beside", "/dev/shm"])
def test_a_link_in_the_place_of_a_replica_is_followed(node, tmp_path, way, elsewhere, request):
    target = tmp_path / elsewhere / f"sketchcast-test-{os.getpid()}"
    target.parent.mkdir(exist_ok=True)
    request.addfinalizer(lambda: target.unlink(missing_ok=True))
    node.path.symlink_to(target)
    for seed in range(4):
        node.take(content := rewrite_pages(BASE, 1, seed), way)
        assert node.path.is_symlink() and target.read_bytes() == content
        assert node.shelf.changed() == [] and node.shelf.open(NAME)
    assert not list(target.parent.glob(".sketchcast-*"))
    node.remove()
    assert node.path.is_symlink() and not target.exists()


def test_a_link_to_something_that_is_no_file_is_refused(node, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    node.path.symlink_to(tmp_path / "pipe")
    with pytest.raises(SketchcastError, match="in the way"):
        node.take(BASE)
    assert (tmp_path / "pipe").is_fifo()


@pytest.fixture
def database(node, tmp_path):
    """The bytes of a database of 100 rows, seeded with a log that deletes 95 of them."""
    with closing(sqlite3.connect(tmp_path / "db", isolation_level=None)) as db:
        db.execute("pragma journal_mode = wal")
        db.execute("create table t (n)")
        db.executemany("insert into t values (?)", [(n,) for n in range(100)])
        db.execute("pragma wal_checkpoint(truncate)")
        db.execute("delete from t where n >= 5")
        shutil.copy(tmp_path / "db-wal", f"{node.path}-wal")
        shutil.copy(tmp_path / "db", node.path)
    return node.path.read_bytes()


@pytest.mark.parametrize("way", ["inspect", "sketch", "hop"])
def test_a_stale_log_beside_a_matching_database_is_removed(node, database, way):
    if way == "inspect":
        assert node.workspace(node.next(database)).inspect()
    else:
        node.take(database, way)
    with closing(sqlite3.connect(node.path)) as db:
        assert db.execute("select count(*) from t").fetchone() == (100,)


def test_a_stale_log_beside_an_encrypted_database_is_removed(node, database):
    node.take(BASE)
    assert names_in(node.path.parent) == [NAME]


def test_the_sidecars_of_a_reader_stay_while_the_version_does(node, database):
    manifest = node.take(database)
    with closing(sqlite3.connect(node.path)) as db:
        db.execute("select * from t").fetchall()
        assert node.workspace(manifest).inspect()
        assert node.path.with_name(f"{NAME}-shm").exists()


# --into


@pytest.fixture
def guest(tmp_path):
    return Keeper(tmp_path / "node", into=tmp_path / "srv" / "www")


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("nameless", [True, False])
def test_a_shared_folder_only_ever_shows_the_name_and_one_hidden_folder(
    guest, way, nameless, monkeypatch
):
    def look(real):
        return lambda *a, **k: (seen.update(names_in(folder)), real(*a, **k))[1]

    seen, folder = set(), guest.path.parent
    if not nameless:
        monkeypatch.delattr(os, "O_TMPFILE")
    (folder / ".sketchcast-0123456789abcdef.tmp").write_text("somebody else's")
    guest.restart()
    for name in "replace", "fsync", "fchmod":
        monkeypatch.setattr(os, name, look(getattr(os, name)))
    for seed in range(4):
        guest.take(content := rewrite_pages(BASE, 1, seed), way)
    assert guest.path.read_bytes() == content
    assert seen == {NAME, ".sketchcast", ".sketchcast-0123456789abcdef.tmp"}
    assert not (guest.root / "files").exists()


def test_names_that_would_harm_the_node_or_a_stranger_are_refused(tmp_path):
    node = Keeper(tmp_path / "data" / "node", into=tmp_path)
    (tmp_path / "photos").mkdir()
    for name, cause in (".sketchcast", "own"), ("data", "data folder"), ("photos", "in the way"):
        with pytest.raises(SketchcastError, match=cause):
            node.take(BASE, name=name)
        assert (tmp_path / name).is_dir()
    with pytest.raises(SketchcastError, match="another --into"):
        Keeper(tmp_path, into=tmp_path)


# Removal


@pytest.mark.parametrize("coded", [False, True])
def test_a_removal_is_remembered_and_the_name_can_be_used_again(tmp_path, coded):
    node = Keeper(tmp_path, coded=coded)
    node.take(BASE, "whole")
    late = node.fill(node.next(BASE), BASE, "whole")
    node.take(NEXT)
    tombstone = node.remove()
    assert late.commit()
    assert [p for p in tmp_path.rglob("*") if p.is_file() and p.stat().st_size > 999] == []
    assert node.shelf.held(NAME) == tombstone and not node.shelf.has_copy(NAME)
    assert node.shelf.changed() == [] and node.shelf.open(NAME) is None
    node.restart()
    assert node.shelf.manifests() == [tombstone] and node.workspace(tombstone).inspect()
    assert node.take(BASE) == node.shelf.held(NAME) and node.path.exists()


def test_a_removal_takes_the_journals_of_a_database_along(node, database):
    node.remove()
    assert names_in(node.path.parent) == []


def test_a_removal_spares_a_file_that_was_never_a_replica(guest):
    guest.path.write_text("mine")
    tombstone = guest.remove()
    guest.restart()
    assert guest.workspace(tombstone).commit() and guest.path.read_text() == "mine"
