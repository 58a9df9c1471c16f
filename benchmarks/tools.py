"""What the benchmarks share: versions of a workload, timing, and checking copies."""

import filecmp
import json
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from benchmarks import releases
from benchmarks.workloads import WORKLOADS, Workload
from tests.integration.harness import run
from tests.integration.networks import network

Result = TypeVar("Result")

TERMINALS = [f"t{i}" for i in range(1, 9)]
# A source, one relay and eight terminals, with every setting at its default.
FLEET = network(" ".join(["s>r", *(f"r>{t}" for t in TERMINALS)]), " ".join(TERMINALS))
WARM_UP = 2  # versions before the measured ones


def say(text: str) -> None:
    print(f"{time.strftime('%H:%M:%S')} {text}", file=sys.stderr, flush=True)


def make_versions(workload: str | Workload, folder: Path, mib: int, count: int) -> list[Path]:
    folder.mkdir(parents=True)
    generate = WORKLOADS[workload] if isinstance(workload, str) else workload
    steps = generate(folder / "live", mib << 20, np.random.default_rng(0))
    paths = [folder / f"v{version}" for version in range(1, count + 1)]
    for path, _ in zip(paths, steps, strict=False):
        shutil.copyfile(folder / "live", path)
    return paths


def versions_of(name: str) -> list[Path]:
    """A real file's three versions, or five of a made-up one of 64 MiB. Only read them."""
    if name in releases.SERIES:
        return releases.fetch(name)
    folder, unfinished = releases.CACHE / name, releases.CACHE / f"{name}.part"
    if not folder.exists():
        shutil.rmtree(unfinished, ignore_errors=True)
        make_versions(name, unfinished, 64, 5)
        (unfinished / "live").unlink()
        unfinished.rename(folder)
    return sorted(folder.iterdir())


def wait_for_rest() -> None:
    """Until the disks are quiet."""
    for _ in range(600):
        os.sync()
        before = _disk_milliseconds()
        time.sleep(0.3)
        if _disk_milliseconds() - before < 20:
            return


def _disk_milliseconds() -> int:
    """For how long the disks have been busy."""
    return sum(int(line.split()[12]) for line in Path("/proc/diskstats").read_text().splitlines())


def timed(work: Callable[[], Result]) -> tuple[float, Result]:
    """Seconds and result. The machine first comes to rest, so that no run pays for another."""
    wait_for_rest()
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def verify(original: Path, copies: Iterable[Path]) -> None:
    for copy in copies:
        filecmp.clear_cache()
        if not filecmp.cmp(original, copy, shallow=False):
            raise SystemExit(f"{copy} differs from {original}")


def send(cluster: Any, path: Path, name: str, *options: str) -> tuple[float, Any]:
    """The seconds that the whole `publish` command takes, and its answer."""
    arguments = ("publish", path, "--url", cluster.url, "--name", name, "--json", *options)
    began = time.perf_counter()
    done = run(*arguments, timeout=1200)
    return time.perf_counter() - began, json.loads(done.stdout)


def verify_terminals(cluster: Any, path: Path, name: str) -> None:
    nodes = cluster.status()["nodes"]
    verify(path, (cluster.copy(n, name) for n in nodes if nodes[n]["role"] == "terminal"))


def publish(cluster: Any, path: Path, name: str, *options: str) -> tuple[float, Any]:
    """`send` on a machine at rest, and then compare every terminal's copy."""
    wait_for_rest()
    result = send(cluster, path, name, *options)
    verify_terminals(cluster, path, name)
    return result


def memory(pid: int, field: str) -> int:
    """One of the sizes in /proc/PID/status, in bytes."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(f"{field}:"))


@contextmanager
def peak_memory(cluster: Any) -> Iterator[list[int]]:
    """Samples of the most anonymous memory that any daemon has."""
    status, samples, stop = cluster.status(), [], threading.Event()
    pids = [status["pid"], *(node["pid"] for node in status["nodes"].values())]

    def sample() -> None:
        while not stop.wait(0.05):
            samples.append(max(memory(pid, "RssAnon") for pid in pids))

    thread = threading.Thread(target=sample)
    thread.start()
    try:
        yield samples
    finally:
        stop.set()
        thread.join()
