"""A program that interrupts an update at each of its system calls, in a child of its own.

    python -m tests.store.crashing FOLDER WAY COUNT [IMAGE]

Each child stores COUNT versions in a new data folder, and is killed during the last. With IMAGE,
the file behind FOLDER's file system, one child stores them all, and IMAGE is copied at each step:
the copy has just what a power cut would have left.
"""

import os
import signal
import subprocess
import sys
from itertools import count
from pathlib import Path

from _sketchcast_node.disk import linux
from _sketchcast_node.store import retired
from tests.integration.harness import rewrite_pages
from tests.store.support import BASE, Keeper

CALLS = {
    os: ("pwrite", "ftruncate", "fsync", "link", "replace", "unlink", "fchmod", "copy_file_range"),
    linux: ("exchange", "take_lease", "drop_lease"),
}


def version(number, way=""):
    if way == "aligned":
        return b"shifts" * number + BASE
    return rewrite_pages(BASE, 2, number) + b"grows" * 900 * number


def store(root, way, versions, at_each_step):
    def watched(real):
        return lambda *a, **k: (at_each_step(), real(*a, **k))[1]

    node = Keeper(root)
    for number in range(1, versions):
        node.take(version(number, way), "aligned" if way == "aligned" else "sketch")
    for module, names in CALLS.items():
        for name in names:
            if name != "copy_file_range" or hasattr(os, name):  # conda's Python lacks it
                setattr(module, name, watched(getattr(module, name)))
    node.remove() if way == "removal" else node.take(version(versions, way), way)


def kill_at_every_step(folder, way, versions):
    for last in count():
        if not (child := os.fork()):
            steps = iter(range(last, -(10**6), -1))
            kill = lambda: next(steps) or os.kill(os.getpid(), signal.SIGKILL)  # noqa: B023, E731
            store(folder / f"{last:03}", way, versions, kill)
            os._exit(0)
        if (status := os.waitpid(child, 0)[1]) != signal.SIGKILL:
            sys.exit(bool(status))


def cut_power_at_every_step(folder, way, versions, image):
    def copy_twice():
        """As it is, and once an unrelated sync has forced out the names but not the data."""
        for _ in range(2):
            subprocess.run(
                ["cp", "--sparse=always", image, f"{image}.{next(steps):03}"], check=True
            )
            fd = os.open(folder / f"unrelated-{next(steps)}", os.O_CREAT | os.O_WRONLY)
            if _ == 0:
                fsync(fd)
            os.close(fd)

    steps, fsync = count(), os.fsync
    store(folder / "node", way, versions, copy_twice)
    subprocess.run(["cp", "--sparse=always", image, f"{image}.acknowledged"], check=True)


if __name__ == "__main__":
    retired.SMALLEST_BYTES = 1
    interrupt = cut_power_at_every_step if sys.argv[4:] else kill_at_every_step
    interrupt(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]), *sys.argv[4:])
