"""Many versions through real daemons that are killed at random. Too long for CI.

    python -m benchmarks.soak [VERSIONS]

It fails on any wrong byte or step backwards, and prints memory, descriptors and disk use as it
goes. One relay and one terminal are never killed, so that a leak has time to show.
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

from blake3 import blake3

from benchmarks.tools import memory
from tests.delivery.simulation import changed
from tests.integration.harness import Cluster, eventually, http

_TERMINALS = ("t1", "t2")
_SPARED = ("5", "t1")
_SIZE = 2 << 20


class Watcher(threading.Thread):
    """Reads the terminals' files all the time, as their users would."""

    def __init__(self, cluster: Cluster) -> None:
        super().__init__(daemon=True)
        self._cluster = cluster
        self.versions: dict[bytes, int] = {}
        self.seen = dict.fromkeys(_TERMINALS, 0)
        self.reads = 0
        self.stop = threading.Event()

    def run(self) -> None:
        while not self.stop.wait(0.02):
            for terminal in _TERMINALS:
                if self.seen[terminal] or self._cluster.copy(terminal, "file").exists():
                    version = self.version_at(terminal)
                    assert version >= self.seen[terminal], f"{terminal} went backwards"
                    self.seen[terminal], self.reads = version, self.reads + 1

    def version_at(self, terminal: str) -> int:
        digest = blake3(self._cluster.copy(terminal, "file").read_bytes()).digest()
        assert digest in self.versions, f"{terminal} shows bytes that were never published"
        return self.versions[digest]


def main(count: int = 1000) -> None:
    rng, kills, refused = random.Random(0), 0, 0
    content = rng.randbytes(_SIZE)
    with tempfile.TemporaryDirectory() as folder, Cluster("cdn", folder) as cluster:
        watcher = Watcher(cluster)
        watcher.start()
        spared = [cluster.status(node)["pid"] for node in _SPARED]
        print(
            "| version | kills | memory of 5, t1 | descriptors of 5, t1 | disk |\n"
            + "| ---: " * 5
            + "|"
        )
        for version in range(1, count + 1):
            content = changed(rng, content)
            if not _SIZE / 2 < len(content) < 2 * _SIZE:
                content = rng.randbytes(_SIZE)
            content = content[:-4] + version.to_bytes(4)
            watcher.versions[blake3(content).digest()] = version
            killer = threading.Timer(rng.uniform(0, 0.15), _killer(cluster, rng))
            if rng.random() < 1 / 4:
                kills += 1
                killer.start()
            for _ in range(20):
                with suppress(OSError):
                    if http(f"{cluster.url}/v1/files/file", "PUT", content)[0] == 200:
                        break
                refused += 1
                eventually(lambda: cluster.status()["ready"])
            assert all(watcher.version_at(t) == version for t in _TERMINALS) and watcher.is_alive()
            if killer.ident:
                killer.join()
            if version % max(1, count // 10) == 0:
                print(_row(cluster, version, kills, spared), flush=True)
        watcher.stop.set()
        watcher.join()
    print(
        f"{count} versions, {kills} kills, {refused} publishes repeated, {watcher.reads} good reads"
    )


def _killer(cluster: Cluster, rng: random.Random) -> Callable[[], None]:
    victim = rng.choice([None, *(node for node in cluster.urls if node not in _SPARED)])

    def kill() -> None:
        os.kill(eventually(lambda: cluster.status(victim)["pid"]), signal.SIGKILL)

    return kill


def _row(cluster: Cluster, version: int, kills: int, pids: list[int]) -> str:
    eventually(lambda: cluster.status()["ready"])
    sizes = ", ".join(f"{memory(pid, 'RssAnon') / 1e6:.0f}" for pid in pids)
    descriptors = ", ".join(str(len(list(Path(f"/proc/{pid}/fd").iterdir()))) for pid in pids)
    disk = sum(path.stat().st_blocks * 512 for path in cluster.data.rglob("*"))
    return f"| {version} | {kills} | {sizes} MB | {descriptors} | {disk / 1e6:.1f} MB |"


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
