"""The bytes that one replica costs, beside its peers.

sketchcast's bytes are the kernel's count, both ways, on all the sockets of the terminal that has
the most, status traffic included. They hardly depend on the machine's load. The source's bytes are
those of its link to the relay, both ways, with the reports of all eight terminals. Each peer has
its best setting for each file:

- rsync talks to a daemon, with no option, `-z`, `-z -B4096` or `-z -B1024`.
- zsync fetches over HTTP, from the plain file or from one that `zsyncmake -z` has compressed.
- casync needs its index and the chunks that it lacks, of 64 KiB or 8 KiB. Its requests are free.
- xdelta3 has the old file at the source, so it is a reference and not a rival.
"""

import json
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from blake3 import blake3

from _sketchcast_coordinator.client.display import size_text
from _sketchcast_coordinator.topology.packing import zstd
from benchmarks import peers
from benchmarks.goals import Goal, markdown
from benchmarks.releases import CACHE
from benchmarks.sockets import Counts, growth, socket_counts
from benchmarks.tools import FLEET, TERMINALS, say, send, verify_terminals, versions_of
from tests.integration.harness import Cluster, by_link

# The most that an update may cost, as a share of rsync's best.
_SHARES = {"table": 0.75, "json": 0.8, "database": 0.85, "program": 0.95, "tar": 0.15}
_SHARES |= {"csv": 0.25, "log": 0.7, "insert": 0.1}
# Changes in place may cost what they did in release 1.0, which had only sketches. These are its
# bytes on the terminal's link alone, without its status traffic.
_SKETCHED = {"pages": 692_184, "ext4": 675_130, "append": 700_530, "sqlite": 65_875}
_SKETCHED |= {"weights": 1_778_334}
WORKLOADS = (*_SHARES, *_SKETCHED)
_SETTLE_SECONDS = 1.5  # a node reports to the coordinator within this time


def measure(scratch: Path, names: Sequence[str] = WORKLOADS) -> dict[str, Any]:
    results = {}
    with Cluster(FLEET, scratch) as cluster, peers.rsync_daemon(scratch / "rsync") as rsync:
        pids = {name: node["pid"] for name, node in cluster.status()["nodes"].items()}
        for name in names:
            say(f"counting {name}")
            versions = versions_of(name)[:3]
            ours = [_count(cluster, pids, path, name) for path in versions]
            results[name] = {"size": versions[2].stat().st_size, "ours": ours}
            results[name] |= _cached_peers(versions, rsync, scratch)
    return results


def _count(cluster: Cluster, pids: dict[str, int], path: Path, name: str) -> dict[str, Any]:
    before = _counts(pids)
    _, answer = send(cluster, path, name)
    time.sleep(_SETTLE_SECONDS)
    grown = {node: growth(before[node], counts) for node, counts in _counts(pids).items()}
    verify_terminals(cluster, path, name)
    dearest = max(TERMINALS, key=lambda node: sum(grown[node].values()))
    return {
        "terminal": sum(grown[dearest].values()),
        "received": sum(grown["received"].values()),
        "source sent": sum(grown["sent"].values()),
        "source": sum(grown["s"].values()),
        "messages": by_link(answer)["r", dearest]["bytes"],  # as `publish` reports them
        "way": by_link(answer)["r", dearest].get("way"),
    }


def _counts(pids: dict[str, int]) -> dict[str, Counts]:
    """All the sockets of each terminal, and those that join the source to the relay.

    `sent` is what the source sent on those, and `received` what the first terminal received.
    """
    counts = {node: socket_counts(pid) for node, pid in pids.items()}
    counts["sent"] = socket_counts(pids["s"], "sent")
    counts["received"] = socket_counts(pids[TERMINALS[0]], "received")
    relay = counts.pop("r")
    for key in ("s", "sent"):
        counts[key] = {ends: n for ends, n in counts[key].items() if ends[::-1] in relay}
    return counts


def _cached_peers(versions: list[Path], rsync: peers.Rsync, scratch: Path) -> dict[str, Any]:
    """The peers' counts take minutes, and depend only on the files and the peers' versions."""
    identity = blake3(peers.releases().encode())
    for path in versions:
        identity.update_mmap(path)
    stored = CACHE / f"peers-{identity.hexdigest(8)}.json"
    if not stored.exists():
        first, old, new = versions
        counts = {
            "zstd": len(zstd.compress(first.read_bytes(), 3)),
            "rsync first": min(rsync.count(first, old, way) for way in peers.RSYNC_SETTINGS),
            "rsync": min(rsync.count(old, new, way) for way in peers.RSYNC_SETTINGS),
            "zsync": min(peers.zsync(old, new, scratch, way) for way in ("-Z", "-z")),
            "casync": min(peers.casync(old, new, scratch, f"--chunk-size={n}K") for n in (64, 8)),
            "xdelta3": peers.xdelta3(old, new, scratch),
        }
        stored.write_text(json.dumps(counts))
    return json.loads(stored.read_text())


def table(results: dict[str, Any]) -> str:
    rivals = ("rsync", "zsync", "casync", "xdelta3")
    third = markdown(
        ["second version to third", "size", "way", "sketchcast", "its source", *rivals],
        (
            [name, size_text(row["size"]), str(row["ours"][2]["way"])]
            + [
                size_text(n)
                for n in (*map(row["ours"][2].get, ("terminal", "source")), *map(row.get, rivals))
            ]
            for name, row in results.items()
        ),
    )
    early = markdown(
        ["workload", "first version", "`zstd -3`", "first update", "rsync"],
        (
            [
                name,
                *map(
                    size_text, (one["terminal"], row["zstd"], two["terminal"], row["rsync first"])
                ),
            ]
            for name, row in results.items()
            for one, two, _ in [row["ours"]]
        ),
    )
    return f"{third}\n\n{early}"


def goals(results: dict[str, Any]) -> Iterator[Goal]:
    for name, row in results.items():
        ours = row["ours"][2]["terminal"]
        if name in _SHARES:
            what = f"{name}: bytes over rsync's best"
            yield Goal(what, ours / row["rsync"], "at most", _SHARES[name])
        else:
            what = f"{name}: bytes over those of release 1.0 ({size_text(_SKETCHED[name])})"
            yield Goal(what, ours / _SKETCHED[name], "at most", 1.03)
    for name, row in results.items():
        ratio = row["ours"][1]["terminal"] / row["rsync first"]
        yield Goal(f"{name}: the first update over rsync's best", ratio, "at most", 1)
    firsts = {name: row["ours"][0]["terminal"] / row["zstd"] for name, row in results.items()}
    yield _worst("a first version over `zstd -3`", firsts, 1.1)
    sources = {
        name: max(version["source sent"] / version["received"] for version in row["ours"])
        for name, row in results.items()
    }
    yield _worst("what the source sends over what one terminal receives", sources, 1.1)


def _worst(what: str, ratios: dict[str, float], bound: float) -> Goal:
    name = max(ratios, key=ratios.__getitem__)
    return Goal(f"{what}, at worst ({name})", ratios[name], "at most", bound)
