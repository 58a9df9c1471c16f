"""`publish` and `remove` as an operator uses them, on one running cluster."""

import json
import mmap
import os
import random
import shutil
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
from click.testing import CliRunner

from _sketchcast_coordinator.commands import program
from tests.background import repeating
from tests.capture.databases import held_elsewhere, query
from tests.integration.harness import ENV, PROGRAM, TOKEN, Cluster, eventually, run
from tests.integration.networks import network

NOISE = random.Random(0).randbytes(2 << 20)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(network("s>t s>u", "t u"), tmp_path_factory.mktemp("up")) as cluster:
        cache = tmp_path_factory.mktemp("cache")
        cluster.env = ENV | {"SKETCHCAST_URL": cluster.url, "XDG_CACHE_HOME": str(cache)}
        yield cluster


def publish(cluster, *arguments, check=True):
    return run("publish", *arguments, env=cluster.env, check=check)


@contextmanager
def watching(cluster, path):
    command = [*PROGRAM, "publish", path, "--watch", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=cluster.env, **pipes) as watcher:
        try:
            yield watcher
        finally:
            watcher.terminate()


def files_of(top):
    return {str(p.relative_to(top)): p.read_bytes() for p in top.rglob("*") if p.is_file()}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["missing"], "does not exist"),
        ([""], "it is empty; give a path"),
        (["-"], "--name"),
        (["-", "--name=x", "--watch"], "--watch needs"),
        (["site", "--exclude=site/secret"], "--exclude '/secret'"),
        (["pipe"], "publish - --name"),
    ],
)
def test_a_mistake_is_named(arguments, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("site").mkdir()
    os.mkfifo("pipe")
    outcome = CliRunner().invoke(program, ["publish", *arguments], env={"SKETCHCAST_TOKEN": TOKEN})
    assert outcome.exit_code and cause in outcome.stderr


def test_a_small_file_is_published_without_a_heavy_import(cluster, tmp_path):
    (path := tmp_path / "small").write_bytes(b"small")
    done = run("publish", path, env=cluster.env | {"PYTHONPROFILEIMPORTTIME": "1"})
    modules = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "blake3" in modules
    assert not modules & {"aiohttp", "cryptography", "numpy", "pydantic", "sqlite3"}


def test_standard_input_goes_as_an_update(cluster):
    for content in (NOISE, b"shifted" + NOISE):
        command = [*PROGRAM, "publish", "-", "--name=piped", "--json"]
        answer = json.loads(subprocess.check_output(command, input=content, env=cluster.env))
        assert cluster.copy("t", "piped").read_bytes() == content
    assert answer["terminals"] == {"t": "stored", "u": "stored"} and answer["uploaded"] < 50_000


def test_a_private_program_stays_private_and_a_program(cluster, tmp_path):
    (path := tmp_path / "program").write_bytes(b"#!/bin/sh\n")
    path.chmod(0o700)
    assert "program version 1 (10 B) is at every terminal" in publish(cluster, path).stdout
    assert cluster.copy("t", "program").stat().st_mode & 0o777 == 0o700


@pytest.mark.slow
def test_a_block_device(cluster, tmp_path):
    (image := tmp_path / "image").write_bytes(NOISE)
    made = shutil.which("losetup") and subprocess.run(
        ["losetup", "--find", "--show", image], capture_output=True, text=True
    )
    if not made or made.returncode:
        pytest.skip("no loop device can be had")
    device = Path(made.stdout.strip())
    try:
        for mark in (b"first", b"second"):
            with device.open("r+b") as file:
                file.write(mark)
            answer = json.loads(publish(cluster, device, "--name=disk", "--json").stdout)
            assert cluster.copy("t", "disk").read_bytes() == mark + NOISE[len(mark) :]
        assert answer["uploaded"] < 50_000
    finally:
        subprocess.run(["losetup", "--detach", device], check=True)


def test_a_folder_is_published_guarded_emptied_and_removed(cluster, tmp_path):
    (site := tmp_path / "site").mkdir()
    copy = cluster.copy("t", "site")
    publish(cluster, site)  # empty, but it replaces nothing
    for name in ("index.html", "draft.tmp"):
        (site / name).write_text(name)
    os.mkfifo(site / "pipe")
    done = publish(cluster, f"{site}/.", "--exclude=*.tmp")
    assert "site version 2 (a folder of 10 B)" in done.stdout and "'pipe'" in done.stderr
    shutil.rmtree(site)
    (site / "lost+found").mkdir(parents=True)
    refused = publish(cluster, site, check=False)
    assert refused.returncode and "--allow-empty" in refused.stderr
    assert files_of(copy) == {"index.html": b"index.html"}
    publish(cluster, site, "--allow-empty")
    assert list(copy.iterdir()) == [copy / "lost+found"]
    assert run("remove", "site/", env=cluster.env).stdout == "site is removed at every terminal\n"
    assert not copy.exists()
    publish(cluster, site)
    assert copy.is_dir()


@pytest.mark.slow
def test_a_folder_whose_files_come_and_go_is_published_with_none_torn(cluster, tmp_path):
    def churn(count, stop):
        (tmp_path / "draft").write_bytes(bytes([count % 251]) * (3 << 20 if count % 7 else 999))
        (tmp_path / "draft").rename(busy / f"{count % 5}")
        (busy / f"{(count + 2) % 5}").unlink(missing_ok=True)
        stop.wait(0.05)

    (busy := tmp_path / "busy").mkdir()
    (busy / "constant").write_bytes(b"cc")
    with repeating(churn):
        for _ in range(3):
            publish(cluster, busy)
            for content in files_of(cluster.copy("t", "busy")).values():
                assert len(content) in (2, 999, 3 << 20) and content == content[:1] * len(content)


@pytest.mark.slow
def test_watch_waits_for_its_file_and_sends_writes_that_move_no_time(cluster, tmp_path):
    path, copy = tmp_path / "mapped", cluster.copy("t", "mapped")
    with watching(cluster, path) as watcher:
        assert "waiting for it" in watcher.stderr.readline()
        path.write_bytes(NOISE)
        assert json.loads(watcher.stdout.readline())["version"] == 1
        with path.open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
            for version, mark in ((2, b"first"), (3, b"again")):
                mapping[:5] = mark
                assert json.loads(watcher.stdout.readline())["version"] == version
                assert copy.read_bytes() == mark + NOISE[5:]


def test_watch_follows_a_folder_with_a_live_database_but_not_its_emptying(cluster, tmp_path):
    (top := tmp_path / "app").mkdir()
    copy = cluster.copy("t", "app")
    with watching(cluster, top) as watcher:
        with held_elsewhere(top / "db") as execute:
            execute("pragma journal_mode = wal", "create table t as select 1")
            for count in (2, 3):
                execute("insert into t values (1)")
                eventually(lambda: (copy / "db").exists())
                eventually(lambda n=count: query(copy / "db", "select count(*) from t") == n)
            assert list(files_of(copy)) == ["db"]
        top.rename(tmp_path / "unmounted")
        top.mkdir()
        assert any("--allow-empty" in line for line in watcher.stderr)
        assert list(files_of(copy)) == ["db"]
        (top / "new").write_text("new")
        eventually(lambda: files_of(copy) == {"new": b"new"})


@pytest.mark.slow
def test_what_is_printed_and_waited_for_while_a_terminal_is_frozen(cluster, tmp_path):
    (path := tmp_path / "waited").write_bytes(b"one")
    os.kill(frozen := cluster.status("u")["pid"], signal.SIGSTOP)
    try:
        failed = publish(cluster, path, "--json", "--timeout=3", check=False)
        terminals = json.loads(failed.stdout)["terminals"]
        assert failed.returncode and terminals["t"] == "stored" != terminals["u"]
        with watching(cluster, path) as watcher:
            eventually(lambda: cluster.file_status("t", "waited")["version"] == 2)
            path.write_bytes(b"two")
            printed = json.loads(watcher.stdout.readline())
            assert printed["version"] == 2 and printed["terminals"]["u"] != "stored"
        assert "at the source and" in publish(cluster, path, "--wait=none").stdout
        assert "1 of 2 terminals (u offline)" in publish(cluster, path, "--wait=connected").stdout
    finally:
        os.kill(frozen, signal.SIGCONT)
    eventually(lambda: cluster.copy("u", "waited").read_bytes() == b"two")
