"""How time and memory grow with the size of the change and of the file."""

import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.tools import FLEET, WARM_UP, make_versions, memory, publish, say
from benchmarks.workloads import pages
from tests.integration.harness import Cluster

_CASES = {"1%": (64, 1), "10%": (64, 10), "100 MiB": (100, 1), "1 GiB": (1024, 1)}


def measure(scratch: Path) -> dict[str, Any]:
    results = {}
    for case, (mib, percent) in _CASES.items():
        say(f"scaling: {case}")
        workload = partial(pages, percent=percent)
        versions = make_versions(workload, scratch / "case", mib, WARM_UP + 3)
        with Cluster(FLEET, scratch / "case") as cluster, _peak_memory(cluster) as peak:
            seconds = [publish(cluster, path, "file")[0] for path in versions]
        say(f"seconds by version: {', '.join(f'{s:.1f}' for s in seconds)}")
        results[case] = {"seconds": median(seconds[WARM_UP:]), "memory": max(peak)}
        shutil.rmtree(scratch / "case")
    return results


@contextmanager
def _peak_memory(cluster: Cluster) -> Iterator[list[int]]:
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
