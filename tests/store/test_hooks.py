"""`--run`, on a real shelf with a real shell."""

import threading
from pathlib import Path

import pytest

from _sketchcast_node.daemon import hooks
from _sketchcast_node.daemon.storage import Storage
from _sketchcast_node.limits import OWN_BLAS_THREADS
from tests.integration.harness import eventually
from tests.store.support import NAME, Keeper, manifest_of

LOG = 'echo "$SKETCHCAST_VERSION" >> log'
WAIT = "for i in $(seq 1200); do [ -e go ] && break; sleep 0.05; done"


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    (tmp_path / "go").touch()
    until_idle()


def start(folder, command, into=None):
    """As a daemon does: it also checks the copies that it has."""
    node = Keeper(folder / "node")
    node.storage = Storage(into, command)
    node.shelf = node.storage.open(node.root, coded=False)
    assert all(node.workspace(manifest).inspect() for manifest in node.shelf.manifests())
    return node


def until_idle():
    eventually(lambda: all(thread.name != "hook" for thread in threading.enumerate()))


def logged(folder):
    return (folder / "log").read_text().split()


def test_the_command_is_told_by_variables_and_gets_no_secret(tmp_path, monkeypatch):
    monkeypatch.setenv("SKETCHCAST_TOKEN", "secret")
    monkeypatch.setenv("SKETCHCAST_INVITE", "secret")
    name = "a b'; touch spliced; $(touch spliced)"
    node = start(tmp_path, 'env | grep ^SKETCHCAST_ | sort > env; cat "$SKETCHCAST_PATH" - > seen')
    node.take(b"content", name=name)
    until_idle()
    assert (tmp_path / "env").read_text().splitlines() == [
        f"SKETCHCAST_FILE={name}",
        f"SKETCHCAST_PATH={node.shelf.folder / name}",
        "SKETCHCAST_VERSION=1",
    ]
    assert (tmp_path / "seen").read_text() == "content" and not (tmp_path / "spliced").exists()


def test_a_slow_command_runs_alone_and_skips_to_the_newest(tmp_path):
    node = start(tmp_path, f"{LOG}; {WAIT}; echo end >> log")
    node.take(b"1")
    eventually(lambda: logged(tmp_path))
    for content, name in (b"2", NAME), (b"3", "other"), (b"4", NAME), (b"5", "removed"):
        node.take(content, name=name)
    node.remove("removed")
    (tmp_path / "go").touch()
    until_idle()
    assert logged(tmp_path) == ["1", "end", "4", "end", "3", "end"]


def test_a_restart_runs_it_only_for_what_it_has_not_finished(tmp_path):
    Keeper(tmp_path / "node").take(b"stored just before a crash")
    for _ in range(2):
        node = start(tmp_path, LOG)
        until_idle()
    assert node.workspace(node.shelf.held(NAME)).inspect()
    node.take(b"stored just before a crash", "hop")
    until_idle()
    assert logged(tmp_path) == ["1", "2"]


def test_a_new_daemon_waits_for_the_command_of_the_one_before(tmp_path):
    start(tmp_path, f"{LOG}; {WAIT}; echo end >> log; exit 1").take(b"1")
    eventually(lambda: logged(tmp_path))
    start(tmp_path, "echo again >> log")
    (tmp_path / "go").touch()
    until_idle()
    assert logged(tmp_path) == ["1", "end", "again"]


def test_what_the_command_leaves_running_holds_up_nothing(tmp_path):
    node = start(tmp_path, f"{LOG}; ({WAIT}) &")
    for content in b"1", b"2":
        node.take(content)
        until_idle()
    assert logged(tmp_path) == ["1", "2"]


def test_a_failure_shows_until_the_command_succeeds(tmp_path):
    node = start(tmp_path, '[ "$SKETCHCAST_VERSION" = 2 ] || exit 7')
    node.take(b"1")
    until_idle()
    assert node.storage.failure(NAME) == "the --run command exited with status 7 for version 1"
    node.take(b"2")
    until_idle()
    assert node.storage.failure(NAME) == ""


def test_it_runs_again_when_the_same_version_is_at_another_place(tmp_path):
    start(tmp_path, LOG).take(b"1")
    until_idle()
    (tmp_path / "node" / "files").rename(tmp_path / "new")
    start(tmp_path, LOG, tmp_path / "new")
    until_idle()
    assert logged(tmp_path) == ["1", "1"]


@pytest.mark.parametrize(("value", "seen"), [(OWN_BLAS_THREADS, None), ("1", "1")])
def test_a_command_gets_a_limit_on_blas_threads_only_from_the_user(monkeypatch, value, seen):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", value)
    environment = hooks._environment(manifest_of(b"", 1), Path("file"))
    assert environment.get("OPENBLAS_NUM_THREADS") == seen
