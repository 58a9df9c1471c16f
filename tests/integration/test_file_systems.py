"""Nodes on file systems of their own: one that is really full, and one that has reflinks."""

import os
import random
import shutil
import signal
from contextlib import ExitStack, contextmanager, suppress

import pytest

from tests.integration.harness import Cluster, eventually, rewrite_pages, run
from tests.integration.networks import network
from tests.store.support import make_image, mounted

pytestmark = pytest.mark.slow

BASE = random.Random(0).randbytes(4 << 20)
NEXT = rewrite_pages(BASE, 5)
NETWORK = network("s>r r>t1 s>t2", "t1 t2", caches=["r", "t1", "t2"], scheme="paper")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    cluster = Cluster(NETWORK, tmp_path_factory.mktemp("up"))
    with ExitStack() as stack:
        for node in ("s", "r", "t1"):
            stack.enter_context(mounted(cluster.data / node, "-t", "tmpfs", "-osize=32m", "tmpfs"))
        yield stack.enter_context(cluster)


@contextmanager
def filled(folder):
    with suppress(OSError), (folder / "filler").open("wb", buffering=0) as filler:
        for _ in range(1 << 14):
            filler.write(bytes(4096))
    assert shutil.disk_usage(folder).free == 0
    try:
        yield
    finally:
        (folder / "filler").unlink()


@pytest.mark.parametrize("node", ["s", "r", "t1"])
def test_a_full_disk_is_named_and_survived_even_across_a_restart(cluster, tmp_path, node):
    name = f"full {node}"
    cluster.publish(name, BASE)
    eventually(lambda: all(cluster.file_status(n, name)["state"] == "current" for n in "sr"))
    (tmp_path / name).write_bytes(NEXT)
    with filled(cluster.data / node):
        for _ in range(2):
            done = run("publish", tmp_path / name, "--url", cluster.url, "--timeout=4", check=False)
            assert done.returncode and "No space left on device" in done.stderr
            assert f"node {node}" in done.stderr
            assert cluster.copy("t1", name).read_bytes() == BASE
            assert cluster.copy("t2", name).read_bytes() == (BASE if node == "s" else NEXT)
            os.kill(pid := cluster.status(node)["pid"], signal.SIGKILL)
            eventually(lambda pid=pid: cluster.status(node)["pid"] != pid)
            eventually(lambda: cluster.status()["ready"])
    if node == "s":
        cluster.publish(name, NEXT)
    eventually(lambda: cluster.copy("t1", name).read_bytes() == NEXT)


def test_with_reflinks_a_new_version_shares_the_blocks_that_did_not_change(tmp_path):
    image = make_image(tmp_path / "image", 512, "mkfs.xfs", "-m", "reflink=1")
    cluster, old = Cluster(network("s>t", "t"), tmp_path), BASE * 8
    with mounted(cluster.data / "t", "-o", "loop", image) as folder, cluster:
        cluster.publish("file", old)
        os.link(cluster.copy("t", "file"), folder / "old")  # so that its blocks stay in use
        used = shutil.disk_usage(folder).used
        for content in (rewrite_pages(old, 5) + b"longer", old[:-5000]):
            cluster.publish("file", content)
            assert cluster.copy("t", "file").read_bytes() == content
            assert shutil.disk_usage(folder).used - used < len(old) / 4
        assert (folder / "old").read_bytes() == old
