"""Replicas of folders on a real file system, fed as delivery feeds them."""

import logging
import os
import random
import shutil
import tempfile
from pathlib import Path

import pytest
from blake3 import blake3

from _sketchcast_node.disk import statuses
from _sketchcast_node.disk.files import OpenFile
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.protocol.manifest import Stamp
from _sketchcast_node.store.shelf import DiskShelf
from _sketchcast_node.store.trees import folder_copy, survey
from tests.folders.kit import (
    answerer_of,
    deliver,
    edited,
    fetch,
    listing_of,
    manifest_of,
    read_tree,
    tree_of,
    upload,
    workspace,
    write_tree,
)

SITE = tree_of({"index": b"home" * 50, "a/one": b"1" * 300, "a/two": b"2" * 300, "b/c/d": b"deep"})
NEXT = SITE | tree_of({"a/one": b"uno" * 100})


def open_shelf(root, **options):
    return DiskShelf(root / "node", coded=False, **options)


def hidden_trees(shelf):
    return sorted(path for path in shelf.trees.copy("site").area.iterdir() if path.is_dir())


def patrol(shelf):
    """Go round until something is noticed. Returns the names, if any."""
    for _ in range(20):
        shelf.trees.patrol.step()
        if names := shelf.changed():
            return names
    return []


@pytest.fixture
def hashed(monkeypatch):
    """The sizes of the files that surveys read."""
    sizes, real = [], survey.digest_of
    monkeypatch.setattr(survey, "digest_of", lambda fd, size: sizes.append(size) or real(fd, size))
    return sizes


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 12))]
)
def test_random_edits_reach_a_terminal_through_a_source(tmp_path, any_size, seed):
    """With restarts, skipped versions, idle tidying, and local damage to live and hidden trees."""
    rng, tree = random.Random(seed), None
    source, terminal = open_shelf(tmp_path / "s"), open_shelf(tmp_path / "t")
    copy = terminal.folder / "site"
    for version in range(1, 13):
        tree = edited(tree, rng, rng.choice([1, 3, 10]) if tree else 30)
        incoming, listing = upload(source, "site", tree)
        source.install_upload(incoming, manifest := manifest_of("site", listing, version))
        serving = workspace(source, manifest)
        assert serving.inspect()
        assert read_tree(source.folder / "site") == tree
        match rng.choice(["restart", "skip", "tidy", "damage", "damage hidden", "", ""]):
            case "restart":
                terminal = open_shelf(tmp_path / "t")
            case "skip":
                continue
            case "tidy":
                terminal.trees.patrol.step()
            case "damage" if copy.exists():
                disturb(copy, rng)
            case "damage hidden" if copy.exists():
                for hidden in hidden_trees(terminal):
                    disturb(hidden, rng)
        before = read_tree(copy) if copy.exists() else None
        space = workspace(terminal, manifest)
        if not space.inspect():
            fetch(space, serving.answer, rng=rng)
            assert before is None or read_tree(copy) == before
            assert space.commit()
        assert read_tree(copy) == tree
        assert terminal.held("site") == manifest
        files = [os.lstat(bytes(copy) + b"/" + p).st_ino for p in tree if tree[p][0] == "file"]
        assert len(set(files)) == len(files)
        assert not terminal.changed()


def disturb(top, rng):
    for path, (kind, *_) in rng.sample(sorted(found := read_tree(top).items()), min(3, len(found))):
        full = top / os.fsdecode(path)
        if kind == "folder" and full.is_dir():
            (full / "stray").write_bytes(b"stray")
        elif kind == "file" and rng.random() < 0.5:
            full.chmod(0o600)
            full.write_bytes(b"overwritten")
        else:
            full.unlink()


def edit_and_restore_times(top):
    before = (top / "a/one").stat()
    (top / "a/one").write_bytes(b"x" * 300)
    os.utime(top / "a/one", ns=(before.st_atime_ns, before.st_mtime_ns))


def replace_by_link(top):
    shutil.rmtree(top / "a")
    (top / "a").symlink_to(top.parent.parent.parent / "outside")


DAMAGE = {
    "edit": lambda top: (top / "b/c/d").write_bytes(b"other"),
    "edit that keeps size and time": edit_and_restore_times,
    "delete": lambda top: (top / "a/two").unlink(),
    "add": lambda top: (top / "b/c/extra").mkdir(),
    "pipe": lambda top: os.mkfifo(top / "a/pipe"),
    "chmod": lambda top: (top / "a/two").chmod(0o600),
    "set-user-id": lambda top: (top / "a/two").chmod(0o4644),
    "chmod of a folder": lambda top: (top / "b").chmod(0o700),
    "link for a folder": replace_by_link,
    "all gone": shutil.rmtree,
    "moved away": lambda top: top.rename(top.with_name("elsewhere")),
}


@pytest.mark.parametrize("case", DAMAGE)
def test_damage_is_noticed_and_repaired(tmp_path, any_size, case):
    shelf, outside = open_shelf(tmp_path), tree_of({"one": b"not ours"})
    write_tree(tmp_path / "outside", outside)
    deliver(shelf, "site", SITE, 1)
    assert not patrol(shelf)
    DAMAGE[case](shelf.folder / "site")
    assert patrol(shelf) == ["site"]
    assert shelf.held("site") is None
    for version, tree in (1, SITE), (2, NEXT), (3, SITE):
        deliver(shelf, "site", tree, version)
        assert read_tree(shelf.folder / "site") == tree
        assert not patrol(shelf)
    assert read_tree(tmp_path / "outside") == outside


def test_a_backup_by_hard_links_costs_no_transfer_and_is_never_altered(tmp_path, any_size):
    shelf = open_shelf(tmp_path)
    deliver(shelf, "site", SITE, 1)
    shutil.copytree(shelf.folder / "site", tmp_path / "backup", copy_function=os.link)
    assert not deliver(shelf, "site", SITE, 1).questions
    for version in 2, 3:
        deliver(shelf, "site", NEXT | {b"a/two": ("file", 0o600, b"2" * 300)}, version)
    assert read_tree(tmp_path / "backup") == SITE


def test_damage_during_a_transfer_is_not_committed(tmp_path, any_size):
    shelf = open_shelf(tmp_path)
    deliver(shelf, "site", SITE, 1)
    shelf.trees.patrol.step()
    moved = {path.replace(b"two", b"2"): facts for path, facts in NEXT.items()}
    space = workspace(shelf, manifest_of("site", listing_of(moved), 2))
    fetch(space, answerer_of(moved).answer)
    (shelf.folder / "site/a/two").write_bytes(b"damaged")
    assert not space.commit()
    assert (shelf.folder / "site/a/one").read_bytes() == b"1" * 300
    fetch(space, answerer_of(moved).answer, attempt=1)
    assert space.commit()
    assert read_tree(shelf.folder / "site") == moved


def test_updates_and_restarts_hash_nothing_again(tmp_path, any_size, hashed):
    shelf = open_shelf(tmp_path)
    moved = {path.replace(b"two", b"2"): facts for path, facts in NEXT.items()}
    for version, tree in enumerate([SITE, NEXT, moved, SITE, NEXT, moved], 1):
        deliver(shelf, "site", tree, version)
        if version % 3 == 0:
            assert not patrol(shelf)
    shelf = open_shelf(tmp_path)
    assert not deliver(shelf, "site", moved, 6).questions
    deliver(shelf, "site", SITE, 7)
    assert not patrol(shelf)
    assert not hashed


def test_a_large_tree_is_brought_forward_in_the_changed_folders_only(tmp_path, monkeypatch):
    monkeypatch.setattr(folder_copy, "LARGE_ENTRIES", 0)
    shelf, files = open_shelf(tmp_path), {f"d{i % 10}/f{i}": b"%d" % i * 20 for i in range(100)}
    deliver(shelf, "site", tree_of(files), 1)
    links, link = [], os.link
    monkeypatch.setattr(os, "link", lambda *a, **k: (links.append(a[0]), link(*a, **k)))
    for version in range(2, 6):
        files[f"d{version}/f{version}"] = b"new"
        deliver(shelf, "site", tree_of(files), version)
        assert read_tree(shelf.folder / "site") == tree_of(files)
    assert [name for name in links if isinstance(name, bytes)] == [b"f2", b"f3", b"f4"]


def test_old_contents_are_freed_when_idle(tmp_path, any_size):
    shelf = open_shelf(tmp_path)
    deliver(shelf, "site", SITE, 1)
    deliver(shelf, "site", NEXT, 2)
    upload(shelf, "site", tree_of({"abandoned": b"half"}))
    shelf.trees.patrol.step()
    assert [read_tree(path) for path in hidden_trees(shelf)] == [NEXT] * (any_size == "large")


@pytest.mark.parametrize("restarts", [False, True])
def test_a_first_version_that_breaks_off_leaves_nothing(tmp_path, restarts):
    shelf, tree = open_shelf(tmp_path), SITE | tree_of({"large": b"x" * (4 << 20)})
    listing, answerer, answers = listing_of(tree), answerer_of(tree), {}
    incoming = shelf.receive("site", "folder", listing.size, listing.digest)
    while not list((tmp_path / "node/work").rglob("one")):
        last = incoming.ask(answers)[-1:]
        answers = {question: answerer.answer(question) for question in last}
    if restarts:
        shelf = open_shelf(tmp_path)
    else:
        del incoming
    shelf.trees.patrol.step()
    assert not [*shelf.folder.iterdir(), *hidden_trees(shelf)]


def test_a_device_in_the_way_is_left_alone(tmp_path):
    shelf = open_shelf(tmp_path)
    os.mkfifo(tmp_path / "pipe")
    (shelf.folder / "site").symlink_to(tmp_path / "pipe")
    with pytest.raises(SketchcastError, match="in the way"):
        deliver(shelf, "site", SITE, 1)
    assert (tmp_path / "pipe").is_fifo()


def test_a_slow_reader_keeps_its_version(tmp_path, any_size):
    source, terminal = open_shelf(tmp_path / "s"), open_shelf(tmp_path / "t")
    deliver(source, "site", SITE, 1)
    manifest, versions = source.held("site"), iter(range(2, 99))
    serving, space = workspace(source, manifest), workspace(terminal, manifest)
    assert serving.inspect()

    def answer_and_move_on(question):
        answer = serving.answer(question)
        deliver(source, "site", tree_of({"only": b"%d" % (n := next(versions))}), n)
        source.trees.patrol.step()
        return answer

    fetch(space, answer_and_move_on)
    assert space.commit()
    assert read_tree(terminal.folder / "site") == SITE
    serving = None
    source.trees.patrol.step()
    assert len(hidden_trees(source)) == (any_size == "large")


def test_a_folder_that_is_there_is_adopted(tmp_path, caplog):
    rng = random.Random(0)
    tree = tree_of({f"d/{i}": rng.randbytes(20_000) for i in range(10)})
    write_tree(tmp_path / "into/site", tree | tree_of({"d/3": b"stale", "mine/notes": b"?"}))
    (tmp_path / "into/neighbour").write_text("not published")
    shelf, inode = open_shelf(tmp_path, into=tmp_path / "into"), (tmp_path / "into/site/d/0").stat()
    with caplog.at_level(logging.INFO):
        assert deliver(shelf, "site", tree, 1).bytes < 24_000
    assert read_tree(tmp_path / "into/site") == tree
    assert os.path.samestat(inode, (tmp_path / "into/site/d/0").stat())
    assert "deleted what the source does not have: 'mine'" in caplog.text
    assert sorted(p.name for p in (tmp_path / "into").iterdir()) == [
        ".sketchcast",
        "neighbour",
        "site",
    ]

    write_tree(tmp_path / "into/equal", tree)
    assert not deliver(shelf, "equal", tree, 1).questions


def test_the_top_changes_between_file_and_folder_and_is_removed(tmp_path, any_size):
    shelf = open_shelf(tmp_path)
    for version in 1, 4:
        deliver(shelf, "site", SITE, version)
        deliver(shelf, "site", NEXT, version + 1)
        assert read_tree(shelf.folder / "site") == NEXT
        staged = shelf.stage()
        staged.resize(4)
        staged.write(0, b"file")
        file = shelf.held("site")._replace(kind="file", size=4, stamp=Stamp(1, version + 2))
        shelf.install_upload(staged, file._replace(digest=blake3(b"file").digest()))
        assert (shelf.folder / "site").read_bytes() == b"file"
        assert not list((tmp_path / "node/work").glob("trees/*"))
    deliver(shelf, "site", SITE, 7)
    shelf.install_upload(None, file._replace(kind="removed", size=0, stamp=Stamp(1, 8)))
    assert not [*shelf.folder.iterdir(), *(tmp_path / "node/work").glob("trees/*")]
    deliver(shelf, "site", NEXT, 9)
    assert read_tree(shelf.folder / "site") == NEXT


@pytest.fixture(params=["the same file system", "another file system"])
def elsewhere(request, tmp_path):
    if request.param == "the same file system":
        yield tmp_path / "elsewhere"
    elif os.access("/dev/shm", os.W_OK):
        with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
            yield Path(folder)
    else:
        pytest.skip("needs /dev/shm")


def test_the_operators_link_at_the_top_is_followed(tmp_path, elsewhere):
    shelf = open_shelf(tmp_path)
    (shelf.folder / "site").symlink_to(elsewhere / "www")
    for version, tree in (1, SITE), (2, NEXT):
        deliver(shelf, "site", tree, version)
        assert read_tree(elsewhere / "www") == tree
        assert (shelf.folder / "site").is_symlink()
        assert not patrol(shelf)


def test_a_published_link_is_never_written_through(tmp_path, any_size):
    shelf, outside = open_shelf(tmp_path), tree_of({"file": b"not ours"})
    write_tree(tmp_path / "outside", outside)
    linked = tree_of({"x": ("link", bytes(tmp_path / "outside"))})
    linked |= tree_of({"y": ("link", bytes(tmp_path / "outside/file"))})
    plain = tree_of({"x/file": b"ours", "x/more": b"ours", "y": b"ours"})
    for version, tree in enumerate([linked, plain, plain | SITE, linked, SITE, plain, linked], 1):
        deliver(shelf, "site", tree, version)
        assert read_tree(shelf.folder / "site") == tree
    assert shelf.open_member("site", b"x/file") is shelf.open_member("site", b"y") is None
    assert read_tree(tmp_path / "outside") == outside


def test_the_deepest_and_longest_paths_arrive(tmp_path):
    shelf, deep, long = open_shelf(tmp_path), "d/" * 128 + "f", "/".join(["n" * 255] * 16)
    for version in 1, 2:
        deliver(shelf, "site", tree_of({deep: b"%d" % version, long: b"long"}), version)
        assert not patrol(shelf)
    assert shelf.open_member("site", deep.encode())[0].read(0, 1) == b"2"
    assert shelf.open_member("site", long.encode())[0].read(0, 4) == b"long"
    deliver(shelf, "site", SITE, 3)
    shelf.trees.patrol.step()
    assert not hidden_trees(shelf)


def test_holes_are_kept(elsewhere):
    shelf, hole = open_shelf(elsewhere), bytes(1 << 20)
    files = {"small": b"a" + hole + b"b", "large": b"c" + 5 * hole + b"d"}
    for version, more in enumerate([{}, {"copy": files["small"], "large": 6 * hole + b"e"}], 1):
        deliver(shelf, "site", tree := tree_of(files | more), version)
        assert read_tree(shelf.folder / "site") == tree
        assert all(file.stat().st_blocks < 64 for file in (shelf.folder / "site").iterdir())


def test_a_member_is_served_only_as_it_was_verified(tmp_path):
    shelf = open_shelf(tmp_path)
    deliver(shelf, "site", SITE, 1)
    file, entry, manifest = shelf.open_member("site", b"b/c/d")
    assert (file.read(0, entry.size), manifest) == (b"deep", shelf.held("site"))
    for path in b"", b"a", b"a/", b"/index", b"a/../index", b"a//one", b"ne", b"one\0f644two":
        assert shelf.open_member("site", path) is None
    edit_and_restore_times(shelf.folder / "site")
    with pytest.raises(SketchcastError, match="'a/one' changed"):
        shelf.open_member("site", b"a/one")
    assert shelf.changed() == ["site"]


def test_the_statuses_are_the_same_without_the_c_extension(tmp_path, monkeypatch):
    pytest.importorskip("_sketchcast_node.disk._statuses")
    write_tree(tmp_path / "site", SITE | {b"link": ("link", b"nowhere")})
    os.utime(tmp_path / "site/index", ns=(0, -(10**17)))
    with OpenFile.at(tmp_path / "site") as top:
        names = [b"index", b"missing", b"link", b"a"]
        native = statuses.statuses(top.fd, names)
        monkeypatch.setattr(statuses, "_native", None)
        assert statuses.statuses(top.fd, names) == native
