"""Folders through real daemons: two coding relays, and a terminal that relays."""

import json
import os
import random
import shutil
import signal
import subprocess
import time

import pytest

from tests.background import repeating
from tests.folders.kit import edited, read_tree, tree_of, write_tree
from tests.integration.harness import ENV, PROGRAM, Cluster, eventually, http, run
from tests.integration.networks import network
from tests.integration.test_crashes import dead, pid_of

pytestmark = pytest.mark.slow

TERMINALS = "t1", "t2"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    topology = network("s>a s>b a>t1 b>t1 t1>t2:20", "t1 t2", rate=14)
    with Cluster(topology, tmp_path_factory.mktemp("up")) as cluster:
        yield cluster


def command(cluster, top, *options):
    return ["publish", top, "--url", cluster.url, "--json", "--timeout", "120", *options]


def environment(top):
    return ENV | {"XDG_CACHE_HOME": str(top.with_name("cache"))}


def publish(cluster, top, tree, *options):
    write_tree(top, tree)
    return json.loads(run(*command(cluster, top, *options), env=environment(top)).stdout)


def all_hold(cluster, name, tree):
    return all(read_tree(cluster.copy(node, name)) == tree for node in TERMINALS)


def test_random_edits_arrive_and_a_small_one_costs_little(cluster, tmp_path):
    rng = random.Random(0)
    tree = tree_of({"large": rng.randbytes(5 << 20)})
    for edits in 60, 20, 20:
        tree = edited(tree, rng, edits) | {b"large": tree[b"large"]}
        publish(cluster, tmp_path / "edits", tree)
        assert all_hold(cluster, "edits", tree)
    tree[b"moved"] = "file", 0o600, b"edit" + tree.pop(b"large")[2]
    published = publish(cluster, tmp_path / "edits", tree)
    assert all_hold(cluster, "edits", tree)
    assert max(link["bytes"] for link in published["links"]) < 10_000


def test_a_folder_with_no_bytes_arrives(cluster, tmp_path):
    tree = tree_of({"empty": b"", "folder": ("folder", 0o750), "link": ("link", b"empty")})
    publish(cluster, tmp_path / "hollow", tree)
    assert all_hold(cluster, "hollow", tree)


def test_damage_is_repaired_without_a_new_version(cluster, tmp_path):
    tree = tree_of({"a/one": b"1" * 5000, "a/two": b"2" * 5000, "b/three": b"3"})
    publish(cluster, tmp_path / "mended", tree)
    (cluster.copy("t1", "mended") / "a/one").write_bytes(b"wrong")
    (cluster.copy("t1", "mended") / "stray").write_bytes(b"")
    shutil.rmtree(cluster.copy("t2", "mended"))
    eventually(lambda: all_hold(cluster, "mended", tree))
    assert "does not have: 'stray'" in (cluster.data / "t1/daemon.log").read_text()
    eventually(lambda: http(cluster.urls["t2"] + "/v1/files/mended/b/three")[2] == b"3")

    (cluster.copy("s", "mended") / "a/two").write_bytes(b"wrong")
    shutil.rmtree(cluster.copy("t2", "mended") / "a")
    publish(cluster, tmp_path / "mended", tree)
    assert all_hold(cluster, "mended", tree)


def test_a_node_that_was_off_catches_up_and_brings_no_removed_folder_back(cluster, tmp_path):
    first, second = tree_of({"a/b": b"first"}), tree_of({"a": b"second"})
    for name in "kept", "removed":
        publish(cluster, tmp_path / name, first)
    with dead(cluster, "t2"):
        publish(cluster, tmp_path / "kept", second, "--wait", "none")
        run("remove", "removed", "--url", cluster.url, "--wait", "none")
    eventually(lambda: all_hold(cluster, "kept", second))
    eventually(lambda: not any(cluster.copy(n, "removed").exists() for n in ("s", *TERMINALS)))
    publish(cluster, tmp_path / "removed", second)
    assert all_hold(cluster, "removed", second)


def test_kills_in_mid_update_never_show_a_mix(cluster, tmp_path):
    """Each version rewrites 300 files of a tree that is large enough to be brought forward."""
    top, fixed = tmp_path / "killed", {f"fixed/{i // 100}/{i}": b"%d" % i for i in range(2000)}

    def version(number):
        return tree_of(fixed | {f"live/{i}": b"%d %d" % (number, i) for i in range(300)})

    def look(_count, stop):
        live = cluster.copy("t1", "killed") / "live"
        before = live.stat()
        numbers = {(live / str(i)).read_bytes().split()[0] for i in range(0, 300, 30)}
        if os.path.samestat(before, live.stat()):  # or the reads were of two trees
            versions_seen.append(len(numbers))
        stop.wait(0.02)

    def is_at_work(node):
        return any((cluster.data / node / "work/trees/killed").glob("new-*/live"))

    publish(cluster, top, version(0))
    versions_seen = []
    with repeating(look):
        for number, node in enumerate(["t1", "s", "t1"], 1):
            tree = version(number)
            for i in range(300):
                (top / f"live/{i}").write_bytes(tree[b"live/%d" % i][2])
            pid, arguments = pid_of(cluster, node), map(str, command(cluster, top))
            with subprocess.Popen(
                [*PROGRAM, *arguments], env=environment(top), stdout=subprocess.DEVNULL
            ) as publisher:
                while publisher.poll() is None and not is_at_work(node):
                    time.sleep(0.005)
                os.kill(pid, signal.SIGKILL)
                assert read_tree(cluster.copy(node, "killed")) in (version(number - 1), tree)
            eventually(lambda node=node, pid=pid: pid_of(cluster, node) != pid)
            eventually(lambda: cluster.status()["ready"])
            run(*command(cluster, top), env=environment(top))
            assert all_hold(cluster, "killed", tree)
    assert set(versions_seen) == {1}
