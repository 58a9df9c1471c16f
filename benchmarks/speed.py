"""The time until eight replicas have a version, verified and on disk.

Versions are published back to back, with no pause. A time runs from the start of the `publish`
command until it exits, and is the mean of the last two versions: the fourth and fifth of a made-up
file, or the second and third of a real one. rsync does the same two updates, back to back too, as
eight runs side by side with `--fsync`. `--inplace` gives up atomic replacement, so it is no rival.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import mean
from typing import Any

from benchmarks import peers
from benchmarks.goals import Goal, markdown
from benchmarks.tools import (
    FLEET,
    TERMINALS,
    say,
    send,
    verify_terminals,
    versions_of,
    wait_for_rest,
)
from tests.integration.harness import Cluster, run

_IN_PLACE = ("pages", "ext4", "append", "sqlite")
WORKLOADS = ("program", "tar", "csv", "log", "insert", *_IN_PLACE, "weights")  # 20 MB and more
_SETTINGS = {"rsync -z": "-z", "rsync": "", "rsync --inplace": "--inplace"}
_TIMED = 2


def measure(scratch: Path, names: Sequence[str] = WORKLOADS) -> dict[str, Any]:
    results = {}
    with Cluster(FLEET, scratch) as cluster, peers.rsync_daemon(scratch / "rsync") as rsync:
        for name in names:
            say(f"timing {name}")
            versions = versions_of(name)
            wait_for_rest()
            seconds = [send(cluster, path, name)[0] for path in versions]
            verify_terminals(cluster, versions[-1], name)
            run("remove", name, "--url", cluster.url)
            results[name] = {"sketchcast": mean(seconds[-_TIMED:]), "each": seconds} | {
                peer: rsync.seconds(versions[-_TIMED - 1 :], setting, len(TERMINALS))
                for peer, setting in _SETTINGS.items()
                if name in _IN_PLACE or setting == "-z"
            }
    return results


def table(results: dict[str, Any]) -> str:
    columns = ("sketchcast", *_SETTINGS)
    return markdown(
        ["workload", *columns],
        (
            [name, *(f"{row[key]:.2f} s" if key in row else "" for key in columns)]
            for name, row in results.items()
        ),
    )


def goals(results: dict[str, Any]) -> Iterator[Goal]:
    for peer, bound in (("rsync -z", 1), ("rsync", 0.5)):
        for name, row in results.items():
            if peer in row:
                what = f"{name}: time over that of eight `{peer} --fsync`"
                yield Goal(what, row["sketchcast"] / row[peer], "at most", bound)
