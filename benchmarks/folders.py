"""Folders, through `sketchcast publish` and real daemons. Every copy is compared afterwards.

Bytes are those of the link to one terminal, both ways. rsync's are the fewest of `rsync -rlc
--delete` at four settings. casync's are its index and the chunks that the old version lacks, at its
default chunk size and at 4 KiB. `tree` is three releases of Django. `many` is 100,000 files of
about 120 bytes; its time is the whole `publish` command's, through one relay to eight terminals,
against eight `rsync -a --fsync` side by side: the median of three. `million` compares 1,000,000
such files with 100,000 on the way to one terminal. It takes half an hour, and runs only if named:
`python -m benchmarks folders:million`.
"""

import json
import os
import random
import re
import shutil
import statistics
import subprocess
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks import releases
from benchmarks.goals import Goal, markdown
from benchmarks.peers import RSYNC_SETTINGS
from benchmarks.tools import FLEET, TERMINALS, make_versions, memory, publish, say, timed
from tests.integration.harness import ENV, PROGRAM, Cluster
from tests.integration.networks import network

WORKLOADS = ("tree", "tiny", "shards", "many", "million")

_PAIR = network("s>t", "t")
_FILES_PER_FOLDER = 100
_SHARD_MIB = 16
_TINY, _MANY = 10_000, 100_000  # files


def measure(scratch: Path, only: Sequence[str] = WORKLOADS[:-1]) -> dict[str, Any]:
    if not shutil.which("casync"):
        raise SystemExit("casync not found; on Debian: apt install casync")
    cases = {"tree": _tree, "tiny": _tiny, "shards": _shards, "many": _many, "million": _million}
    results = {}
    for name in only:
        say(f"folders: {name}")
        (folder := scratch / name).mkdir()
        results[name] = cases[name](folder)
        subprocess.run(["rm", "-rf", folder], check=True)
    return results


def goals(results: dict[str, Any]) -> Iterable[Goal]:
    if tree := results.get("tree"):
        ours, rsync = tree["update"]["ours"], tree["update"]["rsync"]
        what = f"`tree`, second version to third: rsync's {rsync:,} bytes over our {ours:,}"
        yield Goal(what, rsync / ours, "at least", 20)
        what = "`tree`, renaming its largest subfolder"
        yield Goal(what, tree["rename"]["ours"] / 1000, "at most", 50, " kB")
    for name in "tree", "tiny":
        if first := results.get(name, {}).get("first"):
            ours, tar = first["ours"], first["tar"]
            what = f"`{name}`, first version: our {ours:,} bytes over the {tar:,} of tar and zstd"
            yield Goal(what, ours / tar, "at most", 1.15)
    if shards := results.get("shards"):
        ours, alone = shards["update"]["ours"], shards["alone"]
        what = f"`weights` as one of eight shards: {ours:,} bytes over {alone:,} alone"
        yield Goal(what, ours / alone, "at most", 1.1)
    if many := results.get("many"):
        what = "100,000 files, of which 10 changed"
        yield Goal(what, many["update"]["ours"] / 1000, "at most", 20, " kB")
        ours, rsync = many["seconds"], many["rsync seconds"]
        what = f"the same to eight terminals: our {ours:.2f} s over rsync's {rsync:.2f} s"
        yield Goal(what, ours / rsync, "at most", 1)
    if million := results.get("million"):
        for case in "first version", "update":
            small, large = (million[size][case] for size in ("small", "large"))
            what = f"1,000,000 files over 100,000, {case}: {large:.1f} s over {small:.1f} s"
            yield Goal(what, large / small, "at most", 12)
        name, peak = max(million["large"]["memory"].items(), key=lambda item: item[1])
        yield Goal(
            f"1,000,000 files: the largest process ({name})", peak / 1e6, "at most", 600, " MB"
        )


def table(results: dict[str, Any]) -> str:
    cases = [
        ("`tree`, first version", "tree", "first"),
        ("`tree`, second version to third", "tree", "update"),
        ("`tree`, largest subfolder renamed", "tree", "rename"),
        ("10,000 tiny files, first version", "tiny", "first"),
        (f"`weights` in one of eight shards of {_SHARD_MIB} MiB", "shards", "update"),
        ("100,000 files, 10 changed", "many", "update"),
    ]
    tools = "ours", "rsync", "casync", "tar"
    rows = [
        [title, *(f"{row[tool]:,}" if tool in row else "" for tool in tools)]
        for title, name, case in cases
        if (row := results.get(name, {}).get(case))
    ]
    return markdown(["bytes", "sketchcast", "rsync", "casync", "tar and `zstd -3`"], rows)


def _tree(scratch: Path) -> dict[str, Any]:
    first, second, third = releases.fetch("tree")
    shutil.copytree(third, renamed := scratch / "renamed")
    largest = max((renamed / "django").iterdir(), key=lambda path: len(list(path.rglob("*"))))
    largest.rename(largest.with_name("another-name"))
    with Cluster(_PAIR, scratch) as cluster:
        costs = [_publish(cluster, path)["bytes"] for path in (first, second, third, renamed)]
    return {
        "first": {"ours": costs[0], **_peers(None, first, scratch)},
        "update": {"ours": costs[2], **_peers(second, third, scratch)},
        "rename": {"ours": costs[3], **_peers(third, renamed, scratch)},
    }


def _tiny(scratch: Path) -> dict[str, Any]:
    for number, path in enumerate(_paths(tree := scratch / "tiny", _TINY)):
        path.write_text(f"{number * number}\n")
    with Cluster(_PAIR, scratch) as cluster:
        ours = _publish(cluster, tree)["bytes"]
    return {"first": {"ours": ours, **_peers(None, tree, scratch)}}


def _shards(scratch: Path) -> dict[str, Any]:
    """The third version of each, so that the lone file's budget has learnt from the second."""
    versions = make_versions("weights", scratch / "weights", _SHARD_MIB, 3)
    (model := scratch / "model").mkdir()
    for shard in range(1, 8):
        (model / f"shard{shard}").write_bytes(random.Random(shard).randbytes(_SHARD_MIB << 20))
    with Cluster(_PAIR, scratch) as cluster:
        for version in versions:
            if version == versions[-1]:
                shutil.copytree(model, scratch / "before")
            shutil.copyfile(version, model / "shard0")
            ours = _publish(cluster, model)["bytes"]
            alone = publish(cluster, version, "alone")[1]["links"][0]["bytes"]
    peers = _peers(scratch / "before", model, scratch, settings=["-z"])
    return {"update": {"ours": ours, **peers}, "alone": alone}


def _many(scratch: Path) -> dict[str, Any]:
    paths, rng = _fill(tree := scratch / "many", _MANY), random.Random(1)
    # rsync replaces a changed file by renaming, so its eight copies may start as links to one.
    copies = [scratch / f"rsync{number}" for number in range(len(TERMINALS))]
    subprocess.run(["cp", "-a", tree, before := scratch / "before"], check=True)
    for copy in copies:
        subprocess.run(["cp", "-al", before, copy], check=True)

    def rsync_all() -> None:
        runs = [subprocess.Popen(["rsync", "-a", "--fsync", f"{tree}/", copy]) for copy in copies]
        if any([run.wait() for run in runs]):  # noqa: C419 (all must have ended)
            raise SystemExit("rsync failed")

    ours, theirs = [], []
    with Cluster(FLEET, scratch) as cluster:
        _publish(cluster, tree, checks=False)
        for turn in range(3):
            _change(paths, rng)
            ours.append(_publish(cluster, tree, checks=turn == 2))
            theirs.append(timed(rsync_all)[0])
            if turn == 0:
                update = {
                    "ours": ours[0]["bytes"],
                    **_peers(before, tree, scratch, settings=["-z"]),
                }
    seconds = statistics.median(run["seconds"] for run in ours)
    return {"update": update, "seconds": seconds, "rsync seconds": statistics.median(theirs)}


def _million(scratch: Path) -> dict[str, Any]:
    results = {}
    for size, count in ("small", _MANY), ("large", 10 * _MANY):
        (folder := scratch / size).mkdir()
        paths, rng = _fill(tree := folder / "many", count), random.Random(1)
        with Cluster(_PAIR, folder) as cluster:
            runs = [_publish(cluster, tree, checks=False)]
            for turn in range(3):
                _change(paths, rng)
                runs.append(_publish(cluster, tree, checks=turn == 2))
            pids = json.loads((cluster.data / ".coordinator/pids.json").read_text())
            peaks = {name: memory(pid, "VmHWM") for name, pid in pids.items()}
        results[size] = {
            "first version": runs[0]["seconds"],
            "update": statistics.median(run["seconds"] for run in runs[1:]),
            "memory": peaks | {"publish": max(run["memory"] for run in runs)},
        }
    return results


def _paths(top: Path, count: int) -> Iterator[Path]:
    for number in range(count):
        folder = top / f"d{number // _FILES_PER_FOLDER:05}"
        if number % _FILES_PER_FOLDER == 0:
            folder.mkdir(parents=True)
        yield folder / f"f{number:07}.txt"


def _fill(top: Path, count: int) -> list[Path]:
    """Returns a sample of the files."""
    rng, sample = random.Random(0), []
    for number, path in enumerate(_paths(top, count)):
        path.write_text(f"file {number}\n{rng.randbytes(rng.randrange(10, 100)).hex()}\n")
        if number % (count // 100) == 0:
            sample.append(path)
    return sample


def _change(paths: Sequence[Path], rng: random.Random) -> None:
    for path in rng.sample(paths, 10):
        with path.open("a") as file:
            file.write(f"{rng.randbytes(20).hex()}\n")


def _publish(cluster: Cluster, tree: Path, *, checks: bool = True) -> dict[str, Any]:
    """The command's seconds and peak memory, and the most bytes on any link."""
    command = [*PROGRAM, "publish", tree, "--url", cluster.url, "--name", "folder", "--json"]
    env = ENV | {"XDG_CACHE_HOME": str(cluster.data.with_name("cache"))}

    def run() -> tuple[bytes, int]:
        with subprocess.Popen(command, env=env, stdout=subprocess.PIPE) as process:
            output, (_, status, usage) = process.stdout.read(), os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"publishing {tree} failed")
        return output, 1024 * usage.ru_maxrss

    seconds, (output, peak) = timed(run)
    for name, node in cluster.status()["nodes"].items():
        if checks and node["role"] == "terminal":
            subprocess.run(["diff", "-rq", tree, cluster.copy(name, "folder")], check=True)
    most = max(link["bytes"] for link in json.loads(output)["links"])
    return {"seconds": seconds, "memory": peak, "bytes": most}


def _peers(
    old: Path | None, new: Path, scratch: Path, settings: Sequence[str] = RSYNC_SETTINGS
) -> dict[str, int]:
    costs = {
        "rsync": min(_rsync(old, new, scratch, setting) for setting in settings),
        "casync": min(_casync(old, new, scratch, size) for size in ("64K", "4K")),
    }
    if old is None:
        tar = subprocess.check_output(["tar", "-C", new, "-cf", "-", "."])
        costs["tar"] = len(subprocess.check_output(["zstd", "-3"], input=tar))
    return costs


def _rsync(old: Path | None, new: Path, scratch: Path, setting: str) -> int:
    copy = scratch / "rsync"
    if old:
        is_near = old.stat().st_dev == scratch.stat().st_dev
        subprocess.run(["cp", "-al" if is_near else "-a", old, copy], check=True)
    options = ["-rlc", "--delete", "--no-whole-file", "--stats", "--no-h", *setting.split()]
    output = subprocess.check_output(["rsync", *options, f"{new}/", copy])
    shutil.rmtree(copy)
    return sum(map(int, re.findall(rb"Total bytes (?:sent|received): (\d+)", output)))


def _casync(old: Path | None, new: Path, scratch: Path, chunk_size: str) -> int:
    store, index = scratch / "chunks", scratch / "index.caidx"

    def add(tree: Path) -> int:
        options = [f"--store={store}", f"--chunk-size={chunk_size}", "--with=permissions"]
        command = ["casync", "make", *options, "--with=symlinks", index, tree]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return sum(chunk.stat().st_size for chunk in store.rglob("*.cacnk"))

    before = add(old) if old else 0
    cost = add(new) - before + index.stat().st_size
    shutil.rmtree(store)
    return cost
