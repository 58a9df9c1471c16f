"""What a small change to a large file costs in time, in disk writes and in upload.

A source feeds four terminals. After a first version of 1 GiB, 0.1% of the pages are rewritten and
published, six times with no pause; the figures are means from the fourth version on. Disk bytes
are the device's own count of sectors, up to a final sync, divided among the five daemons. The
first version is compared with five `cp` side by side and a sync.
"""

import mmap
import os
import random
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import mean, median
from typing import Any

from blake3 import blake3

from benchmarks.goals import Goal, markdown
from benchmarks.tools import say, send, timed, verify_terminals, wait_for_rest
from tests.integration.harness import Cluster
from tests.integration.networks import network

_STAR = network("s>t1 s>t2 s>t3 s>t4", "t1 t2 t3 t4")
_DAEMONS = 5
_PAGE = 4096
_WARM_UP, _MEASURED = 2, 4  # versions after the first


def measure(scratch: Path, mib: int = 1024) -> dict[str, Any]:
    rng, path = random.Random(0), scratch / "live"
    with path.open("wb") as file:
        for _ in range(mib):
            file.write(rng.randbytes(1 << 20))
    results: dict[str, Any] = {"size": mib << 20}
    say("copying and publishing a first version")
    results["cp_seconds"], copies = timed(lambda: _copy_side_by_side(path))
    for copy in copies:
        copy.unlink()
    with Cluster(_STAR, scratch) as cluster:
        wait_for_rest()
        results["first_seconds"] = send(cluster, path, "file")[0]
        say("changing 0.1% of its pages")
        for _ in range(_WARM_UP):
            _rewrite_pages(path, rng)
            send(cluster, path, "file")
        status = cluster.status()
        pids = {name: node["pid"] for name, node in status["nodes"].items()}
        pids["coordinator"] = status["pid"]
        cpu, written, runs = _cpu_seconds(pids), _device_bytes(scratch), []
        for _ in range(_MEASURED):
            _rewrite_pages(path, rng)
            runs.append(send(cluster, path, "file"))
        results |= {
            "disk_bytes": (_device_bytes(scratch) - written) / _MEASURED / _DAEMONS,
            "cpu_seconds": {n: (s - cpu[n]) / _MEASURED for n, s in _cpu_seconds(pids).items()},
            "seconds": mean(seconds for seconds, _ in runs),
            "uploaded": mean(answer["uploaded"] for _, answer in runs),
            "hash_seconds": median(_hash_seconds(path) for _ in range(3)),
        }
        verify_terminals(cluster, path, "file")
    return results


def goals(results: dict[str, Any]) -> Iterator[Goal]:
    size, change = results["size"], "0.1% of 1 GiB to four terminals"
    ours, one_pass = results["seconds"], results["hash_seconds"]
    what = f"{change}: time ({ours:.1f} s) over one BLAKE3 pass ({one_pass:.2f} s)"
    yield Goal(what, ours / one_pass, "at most", 8)
    for key, text, bound in ("disk_bytes", "disk writes per daemon", 5), ("uploaded", "upload", 1):
        what = f"{change}: {text} ({results[key] / 1e6:.1f} MB), of the file"
        yield Goal(what, 100 * results[key] / size, "at most", bound, "%")
    ours, theirs = results["first_seconds"], results["cp_seconds"]
    what = (
        f"a first version of 1 GiB to four terminals ({ours:.1f} s) over five cp ({theirs:.1f} s)"
    )
    yield Goal(what, ours / theirs, "at most", 1.5)


def table(results: dict[str, Any]) -> str:
    rows = [(name, f"{seconds:.2f} s") for name, seconds in results["cpu_seconds"].items()]
    return markdown(("process", "processor time for a change of 0.1%"), rows)


def _rewrite_pages(path: Path, rng: random.Random) -> None:
    pages = path.stat().st_size // _PAGE
    with path.open("r+b") as file:
        for page in rng.sample(range(pages), pages // 1000):
            os.pwrite(file.fileno(), rng.randbytes(_PAGE), page * _PAGE)


def _copy_side_by_side(path: Path) -> list[Path]:
    copies = [path.with_name(f"copy{number}") for number in range(_DAEMONS)]
    runs = [subprocess.Popen(["cp", "--reflink=never", path, copy]) for copy in copies]
    if any([run.wait() for run in runs]):  # noqa: C419 (it waits for all)
        raise SystemExit("cp failed")
    subprocess.run(["sync", *copies], check=True)
    return copies


def _hash_seconds(path: Path) -> float:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        began = time.perf_counter()
        blake3(data).digest()
        return time.perf_counter() - began


def _device_bytes(folder: Path) -> int:
    """All that has been written to the folder's disk. A process's own count is by whole folios."""
    os.sync()
    device = folder.stat().st_dev
    counts = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")
    if not counts.exists():
        raise SystemExit(f"{folder} is not on a block device, so disk writes cannot be counted")
    return 512 * int(counts.read_text().split()[6])


def _cpu_seconds(pids: dict[str, int]) -> dict[str, float]:
    times, ticks = os.times(), os.sysconf("SC_CLK_TCK")
    seconds = {"publish": times.children_user + times.children_system}
    for name, pid in pids.items():
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        seconds[name] = (int(fields[11]) + int(fields[12])) / ticks
    return seconds
