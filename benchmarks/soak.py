"""Many versions through real daemons that are killed at random. Too long for CI.

    python -m benchmarks.soak [VERSIONS]

One name is mostly a file that shifts or changes in place, and at times a folder. A further terminal
keeps joining and leaving. The run fails on any wrong byte or step backwards, and prints memory,
descriptors and disk use as it goes. One relay and one terminal are never killed, so that a leak has
time to show.
"""

import os
import random
import signal
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import yaml

from benchmarks.tools import memory
from tests.delivery.promise import identity
from tests.delivery.simulation import changed, fresh
from tests.folders import kit
from tests.integration.harness import Cluster, eventually, http, run

_TERMINALS = ("t1", "t2")
_SPARED = ("5", "t1")
_SIZE = 2 << 20
_GUEST_VERSIONS = 25  # that the further terminal stays, and then stays away

Content = bytes | dict[bytes, Any]  # a file's bytes, or a tree as in tests/folders/kit.py


class Watcher(threading.Thread):
    """Reads the terminals' copies all the time, as their users would."""

    def __init__(self, cluster: Cluster) -> None:
        super().__init__(daemon=True)
        self._cluster = cluster
        self.versions: dict[object, int] = {}
        self.seen = dict.fromkeys(_TERMINALS, 0)
        self.reads = 0
        self._is_over = threading.Event()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._is_over.set()
        self.join()

    def run(self) -> None:
        while not self._is_over.wait(0.02):
            for terminal in _TERMINALS:
                if self.seen[terminal] or self._cluster.copy(terminal, "soak").exists():
                    version = self.version_at(terminal)
                    assert version >= self.seen[terminal], f"{terminal} went backwards"
                    self.seen[terminal], self.reads = version, self.reads + 1

    def version_at(self, terminal: str) -> int:
        """Opens the name once, so that a folder is read from one version."""
        path, found = self._cluster.copy(terminal, "soak"), None
        opened = Path(f"/proc/self/fd/{(fd := os.open(path, os.O_RDONLY))}")
        is_folder = opened.is_dir()
        with suppress(FileNotFoundError):
            found = identity(kit.read_tree(opened) if is_folder else opened.read_bytes())
        os.close(fd)
        if is_folder and path.is_file():  # a tree that gives way to a file is deleted at once
            return self.version_at(terminal)
        assert found in self.versions, f"{terminal} shows what was never published"
        return self.versions[found]


def main(count: int = 1000) -> None:
    rng, kills, refused, joins = random.Random(0), 0, 0, 0
    content: Content = b""
    with (
        tempfile.TemporaryDirectory() as folder,
        Cluster("cdn", folder) as cluster,
        Watcher(cluster) as watcher,
    ):
        cdn = yaml.safe_load(http(f"{cluster.url}/v1/topology")[2])
        spared = [cluster.status(node)["pid"] for node in _SPARED]
        print("| version | kills | memory of 5, t1 | descriptors of 5, t1 | disk |")
        print("| ---: " * 5 + "|")
        for version in range(1, count + 1):
            guests = [f"guest{version // _GUEST_VERSIONS}"] * (version // _GUEST_VERSIONS % 2)
            if version % _GUEST_VERSIONS == 0:
                joins += len(guests)
                _reseed(cluster, cdn, guests)
            content = _next_version(rng, content, version)
            watcher.versions[identity(content)] = version
            killer = threading.Timer(rng.uniform(0, 0.3), _killer(cluster, rng))
            if rng.random() < 1 / 4:
                kills += 1
                killer.start()
            refused += next(n for n in range(20) if _publish(cluster, content, Path(folder)))
            assert all(watcher.version_at(t) == version for t in (*_TERMINALS, *guests))
            assert watcher.is_alive()
            if killer.ident:
                killer.join()
            if version % max(1, count // 10) == 0:
                print(_row(cluster, version, kills, spared), flush=True)
    print(f"{count} versions, {kills} kills, {joins} joins, {refused} publishes repeated,", end=" ")
    print(f"{watcher.reads} good reads")


def _next_version(rng: random.Random, old: Content, version: int) -> Content:
    """Each differs from all before it. Five in every twenty are folders."""
    if version % 20 >= 15:
        tree = old if isinstance(old, dict) else kit.tree_of({"large": old})
        tree = {path: entry for path, entry in tree.items() if path != b"version"}
        return kit.edited(tree, rng, 10) | {b"version": ("file", 0o644, b"%d" % version)}
    new = changed(rng, old) if isinstance(old, bytes) else None
    if new is None or not _SIZE / 2 < len(new) < 2 * _SIZE:
        new = fresh(rng, _SIZE)
    return new[:-4] + version.to_bytes(4)


def _publish(cluster: Cluster, content: Content, scratch: Path) -> bool:
    if isinstance(content, dict):
        kit.write_tree(scratch / "soak", content)
        if not run("publish", scratch / "soak", "--url", cluster.url, check=False).returncode:
            return True
    else:
        with suppress(OSError):
            if http(f"{cluster.url}/v1/files/soak", "PUT", content)[0] == 200:
                return True
    eventually(lambda: cluster.status()["ready"])
    return False


def _reseed(cluster: Cluster, cdn: Any, guests: list[str]) -> None:
    """It does not wait for the guest to start, nor for the new plan."""
    links = [{"from": r, "to": guest, "capacity": 5} for guest in guests for r in ("5", "6")]
    eventually(lambda: cluster.status()["ready"])
    cluster.offer(cdn | {"terminals": [*_TERMINALS, *guests], "links": cdn["links"] + links})
    eventually(lambda: cluster.status()["nodes"]["s"]["state"] != "unseeded")


def _killer(cluster: Cluster, rng: random.Random) -> Callable[[], None]:
    victim = rng.choice([None, *(node for node in cluster.urls if node not in _SPARED)])

    def kill() -> None:
        os.kill(eventually(lambda: cluster.status(victim)["pid"]), signal.SIGKILL)

    return kill


def _row(cluster: Cluster, version: int, kills: int, pids: list[int]) -> str:
    eventually(lambda: cluster.status()["ready"])
    sizes = ", ".join(f"{memory(pid, 'RssAnon') / 1e6:.0f}" for pid in pids)
    descriptors = ", ".join(str(len(list(Path(f"/proc/{pid}/fd").iterdir()))) for pid in pids)
    nodes = (cluster.data / node for node in cluster.urls)
    disk = sum(path.lstat().st_blocks * 512 for node in nodes for path in node.rglob("*"))
    return f"| {version} | {kills} | {sizes} MB | {descriptors} | {disk / 1e6:.1f} MB |"


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
