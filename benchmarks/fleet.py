"""One `serve` and up to 48 `join --relay` on loopback, with 16 MiB of random data.

The source's bytes are the kernel's count of all that it sends to replicas, with TLS and control
messages. The killed relay is one that the source feeds, so nearly half of the fleet is below it.
"""

import random
import re
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.goals import Goal
from benchmarks.tools import say
from tests.fleet.harness import Fleet
from tests.integration.harness import eventually, rewrite_pages

SIZE = 16 << 20
REPLICAS = 48


def measure(scratch: Path) -> dict[str, Any]:
    first = random.Random("content").randbytes(SIZE)
    with Fleet(scratch, shows_logs=False) as fleet:
        fleet.publish("early", first)
        began = time.perf_counter()
        replicas = {"n0": fleet.join("n0", relay=True)}
        eventually((replicas["n0"].data / "files" / "early").exists)
        results = {"join_seconds": time.perf_counter() - began}
        _verify(replicas, "early", first)
        fleet.source.run("remove", "early")

        second, third = _send_versions(fleet, "alone", first, results, "one")
        say(f"starting {REPLICAS} replicas")
        fleet.source.run("remove", "alone")
        for number in range(1, REPLICAS):
            replicas[f"n{number}"] = fleet.join(f"n{number}", relay=True)
            if number % 4 == 0:  # starting all at once would starve those that already run
                eventually(lambda n=number: f"n{n} connected" in fleet.source.log)
        fleet.wait_until_linked(*replicas)
        _send_versions(fleet, "file", first, results, "all")
        _verify(replicas, "file", second)

        replicas.pop(fleet.heads("source")[0]).kill()
        began = time.perf_counter()
        fleet.publish("file", third, "--wait=connected")
        eventually(lambda: all("'file' version 3 stored" in r.log for r in replicas.values()))
        results["mended_seconds"] = time.perf_counter() - began
        _verify(replicas, "file", third)
    return results


def goals(results: dict[str, Any]) -> Iterator[Goal]:
    yield Goal("From `join` to a verified 16 MiB file", results["join_seconds"], "at most", 5, " s")
    yield Goal(
        f"Copies of a first version that the source sends to {REPLICAS} replicas that relay",
        results["all_first"] / SIZE,
        "at most",
        4,
    )
    yield Goal(
        f"The source's bytes for a 1% update: {results['all_update']:,} to {REPLICAS} replicas,"
        f" over {results['one_update']:,} to one",
        results["all_update"] / results["one_update"],
        "at most",
        4,
    )
    yield Goal(
        f"From killing a relay until the other {REPLICAS - 1} have the next version",
        results["mended_seconds"],
        "at most",
        15,
        " s",
    )


def _send_versions(
    fleet: Fleet, name: str, first: bytes, results: dict[str, Any], label: str
) -> tuple[bytes, bytes]:
    """Publish a first version and an update. Returns that update, and one to follow it."""
    second = rewrite_pages(first, SIZE // 4096 // 100)
    for kind, content in (("first", first), ("update", second)):
        before = _sent(fleet)
        fleet.publish(name, content, "--timeout=120")
        after = _sent(fleet)
        if not before.keys() <= after.keys():
            raise SystemExit("one of the source's connections was closed, and its count is lost")
        results[f"{label}_{kind}"] = sum(after.values()) - sum(before.values())
    return second, rewrite_pages(second, SIZE // 4096 // 100, seed=1)


def _sent(fleet: Fleet) -> dict[str, int]:
    """The bytes that the source has sent on each connection to another process."""
    listing = subprocess.run(["ss", "-HOtinp"], capture_output=True, text=True, check=True).stdout
    own = [line for line in listing.splitlines() if f"pid={fleet.source.process.pid}," in line]
    ends = {line.split()[3] for line in own}
    return {
        remote: sum(map(int, re.findall(r"\bbytes_acked:(\d+)", line)))
        for line in own
        if (remote := line.split()[4]) not in ends and line.startswith("ESTAB")
    }


def _verify(replicas: dict[str, Any], name: str, content: bytes) -> None:
    if wrong := [node for node, replica in replicas.items() if replica.copy(name) != content]:
        raise SystemExit(f"{name} differs at {', '.join(wrong)}")
