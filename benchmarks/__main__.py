"""`python -m benchmarks`: measure everything, and write docs/benchmarks.md and its chart.

With names of parts as arguments, it measures only those, and keeps the rest of the last run.
"""

import json
import sys
import tempfile
from pathlib import Path

from benchmarks import kernels, patches, peers, replication, report, scaling, testbeds
from benchmarks.tools import say


def _kernels(_: Path) -> dict[str, object]:
    say("timing the kernels")
    speeds = kernels.measure()
    return {"table": speeds.markdown(), "leopard": speeds.ratio}


PARTS = {
    "kernels": _kernels,
    "testbeds": testbeds.measure,
    "replication": replication.measure,
    "patches": patches.measure,
    "scaling": scaling.measure,
}


def main(chosen: list[str]) -> None:
    if not set(chosen) <= set(PARTS):
        raise SystemExit(f"the parts are {', '.join(PARTS)}")
    peers.check_installed()
    # Under the checkout, since the temporary folder may be in memory, where fsync is free.
    build = Path("build").absolute()
    build.mkdir(exist_ok=True)
    stored = build / "bench.json"
    results = json.loads(stored.read_text()) if chosen and stored.exists() else {}
    for name in chosen or PARTS:
        with tempfile.TemporaryDirectory(prefix="bench-", dir=build) as scratch:
            results[name] = PARTS[name](Path(scratch))
        stored.write_text(json.dumps(results, indent=1))
    print(report.write(results) if set(results) == set(PARTS) else stored.read_text())


main(sys.argv[1:])
