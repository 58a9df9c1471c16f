"""How long the testbed takes to start and to stop: `python -m benchmarks.compose`.

It needs what `.ci/docker` sets up: both versions of Compose on the PATH, and the base images.
"""

import tempfile
import time
from pathlib import Path

from tests.deploy.networks import dense, generate, save
from tests.deploy.stack import ROOT, Stack, find_compose


def measure(version: str, folder: Path, log: Path) -> tuple[float, float]:
    """Seconds from `up` until the first version is at the terminals, and for `down -v`."""
    with Stack(find_compose(version), folder, log, 8700, SKETCHCAST_SOURCE=str(ROOT)) as stack:
        stack.compose("build")
        began = time.perf_counter()
        stack.up()
        delivered = time.perf_counter()
        stack.down("-v")
        return delivered - began, time.perf_counter() - delivered


def main() -> None:
    print("| topology | Compose | `up` until the first version is at both terminals | `down -v` |")
    print("| --- | --- | ---: | ---: |")
    with tempfile.TemporaryDirectory() as scratch:
        wide = Path(scratch)
        topology = save(dense([f"n{i}" for i in range(12)], 60), wide)
        generate("compose", topology, "-o", wide / "docker-compose.yml")
        for name, folder, version in (
            ("`cdn`", ROOT, "2"),
            ("`cdn`", ROOT, "1.29"),
            ("12 nodes and 60 links", wide, "2"),
        ):
            up, down = measure(version, folder, wide / "log")
            print(f"| {name} | {version} | {up:.0f} s | {down:.1f} s |", flush=True)


if __name__ == "__main__":
    main()
