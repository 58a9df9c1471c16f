"""The paper's networks as real daemons: start-up, memory, bytes, and the gain from coding.

The paced butterfly has links of 16 Mbit/s and gets a whole 64 MiB file, timed from the end of the
upload until both terminals have stored it. Routing without coding can reach 75% of its min-cut. Its
plan is the cheapest and not the fastest: the busiest links carry 9 of 16 stripes, which caps it at
88.9%. The last row also counts the time in which the command starts, reads the file and uploads
it, when the links are idle.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from _sketchcast_coordinator.topology.flows import smallest_cut
from _sketchcast_coordinator.topology.reading import load_topology
from _sketchcast_coordinator.topology.writing import dump_topology
from benchmarks.goals import Goal
from benchmarks.tools import make_versions, memory, publish, say, timed
from tests.integration.harness import Cluster

_GERMANY = Path(__file__).parent.parent / "tests" / "data" / "topologies" / "germany50.yaml"
_UNIT = 4e6 / 8  # so that each link of the butterfly carries 16 Mbit/s


def measure(scratch: Path) -> dict[str, Any]:
    first, second = make_versions("pages", scratch / "pages", 64, 2)
    results = {}
    for name, topology in (("cdn", "cdn"), ("germany50", _GERMANY)):
        say(f"starting {name}")
        cluster = Cluster(topology, scratch / name)
        ready, _ = timed(cluster.start)
        try:
            status = cluster.status()
            pids = [status["pid"], *(node["pid"] for node in status["nodes"].values())]
            runs = [publish(cluster, path, "file", "--budget=1%") for path in (first, second)]
            time.sleep(2)
            idle = max(memory(pid, "VmRSS") for pid in pids)  # after work, which is the harder case
        finally:
            cluster.stop()
        whole, update = (sum(link["bytes"] for link in answer["links"]) for _, answer in runs)
        results[name] = {"ready": ready, "idle": idle, "update_share": update / whole}

    say("pacing the butterfly")
    paced = replace(load_topology("butterfly"), unit=_UNIT)
    (scratch / "paced.yaml").write_text(dump_topology(paced))
    min_cut = _UNIT * smallest_cut(paced.links, paced.source, list(paced.terminals)).capacity
    with Cluster(scratch / "paced.yaml", scratch / "paced") as cluster:
        seconds, answer = publish(cluster, first, "file")
    ideal = first.stat().st_size / min_cut
    results["butterfly"] = {"delivery": ideal / answer["seconds"], "command": ideal / seconds}
    return results


def goals(results: dict[str, Any]) -> Iterator[Goal]:
    cdn, germany = results["cdn"], results["germany50"]
    yield Goal("an idle daemon's resident memory", cdn["idle"] / 1e6, "at most", 80, " MB")
    yield Goal("`up cdn` until ready", cdn["ready"], "at most", 10, " s")
    yield Goal("`up` of germany50, 47 daemons, until ready", germany["ready"], "at most", 90, " s")
    what = "cdn, `--budget 1%`: an update's bytes over the first version's"
    yield Goal(what, 100 * cdn["update_share"], "at most", 2.5, "%")
    for key, what in (
        ("delivery", "paced butterfly: throughput over the min-cut"),
        ("command", "the same, with the command's start and upload"),
    ):
        yield Goal(what, 100 * results["butterfly"][key], "at least", 85, "%")
