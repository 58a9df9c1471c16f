"""How time and memory grow with the size of a file that shifts.

`insert` goes through a relay to two terminals, back to back. The third version is timed, and the
daemons' anonymous memory is sampled every 50 ms through all three.
"""

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.goals import Goal
from benchmarks.tools import make_versions, peak_memory, say, send, verify_terminals, wait_for_rest
from tests.integration.harness import Cluster
from tests.integration.networks import FORK

_SIZES = {"100 MiB": 100, "1 GiB": 1024}


def measure(scratch: Path) -> dict[str, Any]:
    results = {}
    for case, mib in _SIZES.items():
        say(f"shifting {case}")
        versions = make_versions("insert", scratch / "case", mib, 3)
        with Cluster(FORK, scratch / "case") as cluster, peak_memory(cluster) as peak:
            wait_for_rest()
            seconds = [send(cluster, path, "file")[0] for path in versions]
            verify_terminals(cluster, versions[-1], "file")
        results[case] = {"seconds": seconds, "memory": max(peak)}
        shutil.rmtree(scratch / "case")
    return results


def goals(results: dict[str, Any]) -> Iterator[Goal]:
    fast, slow = (results[case]["seconds"][-1] for case in _SIZES)
    what = f"insert: time at 1 GiB ({slow:.1f} s) over that at 100 MiB ({fast:.1f} s)"
    yield Goal(what, slow / fast, "at most", 12)
    peak = results["1 GiB"]["memory"] / 1e6
    yield Goal("a daemon's anonymous memory at 1 GiB", peak, "at most", 400, " MB")
