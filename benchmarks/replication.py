"""Bytes and time for eight replicas of every workload, beside the peers."""

import shutil
import time
from itertools import pairwise
from pathlib import Path
from statistics import mean, median
from typing import Any

from benchmarks import peers
from benchmarks.tools import FLEET, TERMINALS, WARM_UP, make_versions, publish, say, verify
from tests.integration.harness import Cluster, by_link, run

ORDER = ("pages", "ext4", "append", "sqlite", "weights", "insert")
_MEASURED = 3


def measure(scratch: Path) -> dict[str, Any]:
    results = {}
    with Cluster(FLEET, scratch) as cluster, peers.rsync_daemon(scratch / "rsync") as rsync:
        for name in ORDER:
            say(f"replicating {name}")
            versions = make_versions(name, scratch / name, 64, WARM_UP + _MEASURED)
            for path in versions[:WARM_UP]:
                publish(cluster, path, name)
            steps = list(pairwise(versions[WARM_UP - 1 :]))
            ours, theirs = [], []
            for old, new in steps:  # in turns, so that both meet the same state of the machine
                ours.append(publish(cluster, new, name))
                theirs.append(rsync.update(old, new, "", len(TERMINALS)))
            rsync_bytes = {"default": mean(count for _, count in theirs)}
            for setting in peers.RSYNC_SETTINGS[1:]:
                rsync_bytes[setting] = mean(rsync.update(*step, setting, 1)[1] for step in steps)
            links = [by_link(answer) for _, answer in ours]
            results[name] = {
                "size": versions[-1].stat().st_size,
                "terminal": mean(max(k["r", t]["bytes"] for t in TERMINALS) for k in links),
                "source": mean(k["s", "r"]["bytes"] for k in links),
                "seconds": median(seconds for seconds, _ in ours),
                "rsync": rsync_bytes,
                "rsync_seconds": median(seconds for seconds, _ in theirs),
                "xdelta3": mean(peers.xdelta3(*step, scratch) for step in steps),
                "par2": peers.par2(*steps[0], scratch),
            }
            results[name]["rushed_seconds"] = _back_to_back(cluster, versions, name)
            shutil.rmtree(scratch / name)
    return results


def _back_to_back(cluster: Cluster, versions: list[Path], name: str) -> float:
    """The mean time per version with no pause at all, going back through the same versions."""
    paths = versions[-2::-1]
    run("publish", paths[0], "--url", cluster.url, "--name", name)  # uses up the spare copies
    began = time.perf_counter()
    for path in paths[1:]:
        run("publish", path, "--url", cluster.url, "--name", name)
    seconds = (time.perf_counter() - began) / len(paths[1:])
    verify(paths[-1], (cluster.copy(terminal, name) for terminal in TERMINALS))
    return seconds
