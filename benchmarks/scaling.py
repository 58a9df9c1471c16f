"""How time and memory grow with the size of the change and of the file.

`pages` goes to eight terminals, with the machine at rest before each version. Times are the median
of the third to fifth version.
"""

import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.goals import Goal
from benchmarks.tools import FLEET, WARM_UP, make_versions, peak_memory, publish, say
from benchmarks.workloads import pages
from tests.integration.harness import Cluster

_CASES = {"1%": (64, 1), "10%": (64, 10), "100 MiB": (100, 1), "1 GiB": (1024, 1)}


def measure(scratch: Path) -> dict[str, Any]:
    results = {}
    for case, (mib, percent) in _CASES.items():
        say(f"scaling: {case}")
        workload = partial(pages, percent=percent)
        versions = make_versions(workload, scratch / "case", mib, WARM_UP + 3)
        with Cluster(FLEET, scratch / "case") as cluster, peak_memory(cluster) as peak:
            seconds = [publish(cluster, path, "file")[0] for path in versions]
        say(f"seconds by version: {', '.join(f'{s:.1f}' for s in seconds)}")
        results[case] = {"seconds": median(seconds[WARM_UP:]), "memory": max(peak)}
        shutil.rmtree(scratch / "case")
    return results


def goals(results: dict[str, Any]) -> Iterator[Goal]:
    for large, small, bound in (("10%", "1%", 4), ("1 GiB", "100 MiB", 12)):
        slow, fast = results[large]["seconds"], results[small]["seconds"]
        what = f"pages: time at {large} ({slow:.1f} s) over that at {small} ({fast:.1f} s)"
        yield Goal(what, slow / fast, "at most", bound)
    peak = results["1 GiB"]["memory"] / 1e6
    yield Goal("a daemon's anonymous memory at 1 GiB", peak, "at most", 400, " MB")
