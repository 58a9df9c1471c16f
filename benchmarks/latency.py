"""The round trips that an aligned update takes.

The update from the second version to the third goes over links with 100 ms of delay each way, and
over links with none. The extra time, divided by 200 ms, is the number of round trips; waits for a
full window count too. With two hops, the node in the middle is a terminal that also relays.
"""

import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.goals import Goal, markdown
from benchmarks.tools import make_versions, say, send, verify_terminals, versions_of
from tests.integration.harness import Cluster
from tests.integration.networks import network

WORKLOADS = ("json", "table", "database", "tar", "csv", "insert")
_DELAY = 0.1
_CHAINS = {1: network("s>t1", "t1"), 2: network("s>t1 t1>t2", "t1 t2")}


def measure(scratch: Path, names: Sequence[str] = WORKLOADS) -> dict[str, Any]:
    series = {
        name: make_versions(name, scratch / name, 100, 3) if name == "insert" else versions_of(name)
        for name in names
    }
    results: dict[str, Any] = {name: {} for name in names}
    for hops, chain in _CHAINS.items():
        say(f"counting round trips over {hops} of 2 hops")
        delayed = chain | {"links": [link | {"delay": f"{_DELAY}s"} for link in chain["links"]]}
        near = _seconds(chain, series, scratch / f"near{hops}")
        far = _seconds(delayed, series, scratch / f"far{hops}")
        for name in names:
            results[name][str(hops)] = (far[name] - near[name]) / (2 * _DELAY)
    return results


def _seconds(topology: Any, series: dict[str, list[Path]], folder: Path) -> dict[str, float]:
    """How long the source takes to deliver each series' third version."""
    folder.mkdir()
    seconds = {}
    with Cluster(topology, folder) as cluster:
        for name, versions in series.items():
            for path in versions[:3]:
                time.sleep(2 * _DELAY)  # for what is still in flight
                seconds[name] = send(cluster, path, name)[1]["seconds"]
            verify_terminals(cluster, versions[2], name)
    return seconds


def table(results: dict[str, Any]) -> str:
    return markdown(
        ["workload", "one hop", "two hops, in all"],
        (
            [name + ", 100 MiB" * (name == "insert"), f"{row['1']:.1f}", f"{row['2']:.1f}"]
            for name, row in results.items()
        ),
    )


def goals(results: dict[str, Any]) -> Iterator[Goal]:
    for hops, where in ((1, "over one hop"), (2, "a hop, over two")):
        name = max(results, key=lambda name: results[name][str(hops)])
        what = f"round trips {where}, at worst ({name})"
        yield Goal(what, results[name][str(hops)] / hops, "at most", 12)
