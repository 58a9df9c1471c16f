"""Processes that die, freeze and come back."""

import os
import random
import shutil
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tests.background import repeating
from tests.integration.harness import (
    ENV,
    PROGRAM,
    Cluster,
    by_link,
    eventually,
    http,
    rest,
    rewrite_pages,
    run,
)
from tests.integration.networks import DIAMOND, network

pytestmark = pytest.mark.slow

BASE = random.Random(0).randbytes(4 << 20)
CACHING = network("s>r r>t1 r>t2", "t1 t2", caches=["r", "t1", "t2"], scheme="paper")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(DIAMOND, tmp_path_factory.mktemp("up")) as cluster:
        yield cluster


def pid_of(cluster, node):
    return cluster.status(None if node == "coordinator" else node)["pid"]


@contextmanager
def frozen(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


@contextmanager
def dead(cluster, *nodes):
    """Kill nodes, and keep the supervisor from restarting them until the block ends."""
    with frozen(cluster.process.pid):
        for node in nodes:
            os.kill(pid_of(cluster, node), signal.SIGKILL)
        yield
    eventually(lambda: all(http(cluster.urls[node] + "/healthz")[0] == 200 for node in nodes))


def holds(cluster, name, content, *nodes):
    return all(cluster.copy(node, name).read_bytes() == content for node in nodes)


def received(cluster, node):
    return sum(link["received"] for link in cluster.status(node)["links"] if link["to"] == node)


@pytest.mark.parametrize("victim", ["s", "a", "t1", "coordinator"])
def test_kill_during_planning(cluster, victim):
    plan = cluster.seed(changed := DIAMOND | {"scheme": "paper", "rounds": 7})["plan"]
    cluster.seed(DIAMOND)
    pid = pid_of(cluster, victim)
    with frozen(pid_of(cluster, "b")), ThreadPoolExecutor(1) as pool:  # nobody can finish without b
        pool.submit(cluster.offer, changed)
        eventually(lambda: all(cluster.status(n)["state"] == "planning" for n in ("s", "a", "t1")))
        os.kill(pid, signal.SIGKILL)
    status = eventually(lambda: (status := cluster.status())["ready"] and status)
    assert (status["scheme"], status["plan"]) == ("paper", plan)
    cluster.publish(f"planned {victim}", BASE[:9999])
    assert holds(cluster, f"planned {victim}", BASE[:9999], "t1", "t2")


@pytest.mark.parametrize("victim", ["s", "a", "t1", "coordinator"])
def test_kill_during_a_transfer(cluster, victim):
    cluster.seed(DIAMOND | {"unit": "100 kB/s"})
    name, pid, before = f"paced {victim}", pid_of(cluster, victim), received(cluster, "t1")
    with ThreadPoolExecutor(1) as pool:
        pool.submit(cluster.publish, name, BASE)
        eventually(lambda: received(cluster, "t1") > before + 300_000)
        assert not cluster.copy("t1", name).exists()
        os.kill(pid, signal.SIGKILL)
    eventually(lambda: holds(cluster, name, BASE, "t1", "t2"))


def kill_while_committing(cluster, victim, pending):
    """Publish until the victim is killed while that pending record exists. Returns the version."""
    name, new = pending.name, BASE * 8
    cluster.publish(name, new)
    for attempt in range(50):
        old, new, pid = new, rewrite_pages(new, 5, attempt), pid_of(cluster, victim)
        with ThreadPoolExecutor(1) as pool:
            publishing = pool.submit(cluster.publish, name, new)
            while not (hit := pending.exists()) and not publishing.done():
                time.sleep(0.0001)
            if hit:
                os.kill(pid, signal.SIGKILL)
                assert all(cluster.copy(n, name).read_bytes() in (old, new) for n in ("s", "t1"))
                eventually(lambda pid=pid: pid_of(cluster, victim) != pid)
                return cluster.copy("s", name).read_bytes()
    raise AssertionError("no commit was caught in the act")


@pytest.mark.parametrize(("victim", "node"), [("s", "s"), ("t1", "t1"), ("coordinator", "t1")])
def test_kill_during_a_commit(cluster, victim, node):
    cluster.seed(DIAMOND)
    name = f"commit {victim}"
    newest = kill_while_committing(cluster, victim, cluster.data / node / "pending/files" / name)
    eventually(lambda: (cluster.file_status(node, name) or {}).get("state") == "current")
    eventually(lambda: holds(cluster, name, newest, "t1", "t2"))


def test_kill_while_a_relay_replaces_its_cache(tmp_path):
    with Cluster(CACHING, tmp_path) as cluster:
        new = kill_while_committing(cluster, "r", cluster.data / "r" / "pending" / "cache" / "file")
        eventually(lambda: holds(cluster, "file", new, "t1", "t2"))
        eventually(lambda: cluster.file_status("r", "file")["state"] == "current")
        cluster.copy("t1", "file").unlink()  # so that the cache is put to use
        eventually(lambda: holds(cluster, "file", new, "t1"))
        assert received(cluster, "r") < len(new) / 20


def test_a_slow_terminal_gets_versions_while_the_file_keeps_changing(cluster, tmp_path):
    cluster.seed(network("s>t1:100 s>t2:1", "t1 t2", unit="500 kB/s"))  # 8 s for the file at t2
    (path := tmp_path / "restless").write_bytes(BASE)
    versions = [BASE]

    def change(count, stop):
        if not stop.wait(0.7):
            versions.append(rewrite_pages(versions[-1], 1, count))
            (tmp_path / "draft").write_bytes(versions[-1])
            (tmp_path / "draft").rename(path)

    def version_at(node):
        return (cluster.file_status(node, "restless") or {}).get("version") or 0

    watch = [*PROGRAM, "publish", path, "--url", cluster.url, "--watch"]
    with subprocess.Popen(watch, env=ENV) as watcher, repeating(change):
        try:
            first = eventually(lambda: version_at("t2"))
            assert cluster.copy("t2", "restless").read_bytes() in versions
            assert version_at("t1") > first
            eventually(lambda: version_at("t2") > first + 2)
        finally:
            watcher.terminate()


def test_links_are_never_quicker_than_their_pace_and_delay(cluster):
    cluster.seed(DIAMOND | {"unit": "10 kB/s"})
    assert cluster.publish("pace", BASE[:200_000])["seconds"] > 0.9  # t2's one link has 200 kB/s
    cluster.seed(DIAMOND | {"links": [link | {"delay": "150ms"} for link in DIAMOND["links"]]})
    assert cluster.publish("pace", b"x")["seconds"] > 0.6  # two links, there and back


def test_terminals_go_around_a_dead_relay_and_publish_names_one_that_cannot(cluster, tmp_path):
    assert by_link(cluster.seed(DIAMOND)["plan"])["a", "t1"]["stripes"]
    cluster.publish("detour", BASE)
    (tmp_path / "detour").write_bytes(new := rewrite_pages(BASE, 4))
    with dead(cluster, "a"):
        done = run("publish", tmp_path / "detour", "--url", cluster.url, "--timeout=5", check=False)
        assert done.returncode and "has not reached t2 (cannot reach a" in done.stderr
        assert holds(cluster, "detour", new, "t1") and holds(cluster, "detour", BASE, "t2")
    eventually(lambda: holds(cluster, "detour", new, "t2"))


def test_terminals_go_around_a_frozen_relay(cluster):
    assert by_link(cluster.seed(DIAMOND)["plan"])["b", "t1"]["stripes"]
    cluster.publish("frozen", BASE)
    with frozen(pid_of(cluster, "b")):
        published = cluster.publish("frozen", new := rewrite_pages(BASE, 4))
        assert holds(cluster, "frozen", new, "t1", "t2")
        assert by_link(published)["a", "t1"]["form"] == "sketch"


def test_a_frozen_terminal_holds_up_no_other_and_catches_up_by_sketch(cluster):
    cluster.seed(DIAMOND)
    content = BASE * 8  # larger than all windows and socket buffers together
    with frozen(pid_of(cluster, "t2")), ThreadPoolExecutor(1) as pool:
        pool.submit(http, f"{cluster.url}/v1/files/slow?timeout=2", "PUT", content)
        eventually(lambda: holds(cluster, "slow", content, "t1"))
    eventually(lambda: holds(cluster, "slow", content, "t2"))
    with dead(cluster, "t2"):
        for seed in range(2):
            content = rewrite_pages(content, 10, seed)
            assert http(f"{cluster.url}/v1/files/slow?timeout=2", "PUT", content)[0] == 504
    eventually(lambda: holds(cluster, "slow", content, "t1", "t2"))
    assert received(cluster, "t2") < 200_000


def test_a_wiped_source_still_wins(cluster):
    cluster.seed(DIAMOND)
    for seed in range(3):
        cluster.publish("wiped", rewrite_pages(BASE, 1, seed))
    with dead(cluster, "s"):
        shutil.rmtree(cluster.data / "s")
    eventually(lambda: cluster.status()["ready"])
    published = cluster.publish("wiped", BASE)
    assert published["version"] == 4 and holds(cluster, "wiped", BASE, "t1", "t2")
    assert by_link(published)["a", "t2"]["bytes"] < 50_000


def test_a_changed_topology_keeps_the_files_and_serves_a_new_terminal_from_a_cache(tmp_path):
    with Cluster(CACHING, tmp_path) as cluster:
        cluster.publish("file", BASE)
        inode, before = cluster.copy("t1", "file").stat().st_ino, received(cluster, "r")
        cluster.seed(CACHING | network("s>r r>t1 r>new", "t1 new", caches=["r", "t1", "new"]))
        eventually(lambda: holds(cluster, "file", BASE, "t1", "new"))
        assert cluster.copy("t1", "file").stat().st_ino == inode
        assert received(cluster, "new") > len(BASE) > 20 * (received(cluster, "r") - before)
        assert holds(cluster, "file", BASE, "t2")


def test_nodes_restart_without_the_coordinator_and_a_restart_sends_no_file_again(tmp_path):
    with Cluster(CACHING, tmp_path) as cluster:
        cluster.publish("file", BASE)
        plan, pid = rest(cluster.urls["r"] + "/v1/plan"), pid_of(cluster, "r")
        with frozen(pid_of(cluster, "coordinator")):
            os.kill(pid, signal.SIGKILL)
            eventually(lambda: pid_of(cluster, "r") != pid)
            assert rest(cluster.urls["r"] + "/v1/plan") == plan
            published = cluster.publish(
                "file", new := rewrite_pages(BASE, 3), url=cluster.urls["s"]
            )
            assert {link["form"] for link in published["links"]} == {"sketch"}

        cluster.stop()
        cluster.start()
        for node in ("r", "t1", "t2"):
            eventually(lambda node=node: cluster.file_status(node, "file")["state"] == "current")
            assert received(cluster, node) < 5000
        assert cluster.publish("file", new)["version"] == 3


def is_running(pid):
    try:
        with open(f"/proc/{pid}/stat") as stat:  # noqa: PTH123
            return stat.read().rpartition(")")[2].split()[0] != "Z"
    except FileNotFoundError:
        return False


def test_ctrl_c_leaves_no_process_and_a_killed_supervisor_can_be_replaced(tmp_path):
    def pids():
        status = cluster.status()
        return [status["pid"], *(node["pid"] for node in status["nodes"].values())]

    with Cluster(network("s>t", "t"), tmp_path) as cluster:
        orphans = pids()
        cluster.process.kill()
        cluster.process.wait()
        cluster.publish("file", b"still works")
        cluster.start()
        assert not any(map(is_running, orphans))
        daemons = pids()
        cluster.process.send_signal(signal.SIGINT)
        assert cluster.process.wait(30) == 0
        assert not any(map(is_running, daemons))
