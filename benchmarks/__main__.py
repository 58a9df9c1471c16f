"""`python -m benchmarks`: measure everything, and write docs/benchmarks.md and its chart.

With names of parts as arguments, it measures only those, and prints their raw results.
"""

import json
import sys
import tempfile
from pathlib import Path

from benchmarks import kernels, peers, replication, report, scaling, testbeds
from benchmarks.tools import say


def _kernels(_: Path) -> dict[str, object]:
    say("timing the kernels")
    speeds = kernels.measure()
    return {"table": speeds.markdown(), "leopard": speeds.ratio}


PARTS = {
    "kernels": _kernels,
    "testbeds": testbeds.measure,
    "replication": replication.measure,
    "scaling": scaling.measure,
}


def main(chosen: list[str]) -> None:
    if not set(chosen) <= set(PARTS):
        raise SystemExit(f"the parts are {', '.join(PARTS)}")
    peers.check_installed()
    results = {}
    for name in chosen or PARTS:
        # Under the checkout, since the temporary folder may be in memory, where fsync is free.
        Path("build").mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="bench-", dir=Path("build").absolute()) as scratch:
            results[name] = PARTS[name](Path(scratch))
        Path("build", "bench.json").write_text(json.dumps(results, indent=1))
    print(json.dumps(results, indent=1) if chosen else report.write(results))


main(sys.argv[1:])
