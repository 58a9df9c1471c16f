"""The paper's networks as real daemons: start-up, memory, bytes, and the gain from coding."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from _sketchcast_coordinator.topology.flows import smallest_cut
from _sketchcast_coordinator.topology.reading import load_topology
from _sketchcast_coordinator.topology.writing import dump_topology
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
