"""`python -m benchmarks [PART ...]`: measure, and write the results into docs/benchmarks.md.

With no part named, it measures them all. `traffic:json,tar` measures only those workloads, and
keeps the part's other results. `report` measures nothing, and writes all stored results again.

A part is a module with `measure(scratch)`, which returns plain data, and `goals(results)`. It may
have `table(results)`. Its docstring states its method, and is printed above its results.
"""

import importlib
import importlib.util
import json
import signal
import sys
import tempfile
from pathlib import Path

from benchmarks import peers, report

# Under the checkout, since the temporary folder may be in memory, where fsync is free.
_STORE = Path(__file__).parent.parent.absolute() / "build" / "bench"


def main(chosen: list[str]) -> None:
    parts = [name for name in report.TITLES if importlib.util.find_spec(f"benchmarks.{name}")]
    if chosen == ["report"]:
        for name in parts:
            if (stored := _STORE / f"{name}.json").exists():
                print(report.write(name, json.loads(stored.read_text())))
        return
    if not {choice.partition(":")[0] for choice in chosen} <= set(parts):
        raise SystemExit(f"{__doc__}\nThe parts are {', '.join(parts)}.")
    peers.check_installed()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the daemons are stopped
    _STORE.mkdir(parents=True, exist_ok=True)
    for choice in chosen or parts:
        name, _, only = choice.partition(":")
        _run(name, only.split(",") if only else [])


def _run(name: str, only: list[str]) -> None:
    part, stored = importlib.import_module(f"benchmarks.{name}"), _STORE / f"{name}.json"
    workloads = getattr(part, "WORKLOADS", ())
    if not set(only) <= set(workloads):
        raise SystemExit(f"the workloads of {name} are: {', '.join(workloads) or 'none'}")
    machine = report.machine()
    with tempfile.TemporaryDirectory(prefix="scratch-", dir=_STORE) as scratch:
        results = part.measure(Path(scratch), only) if only else part.measure(Path(scratch))
    if only and stored.exists():
        merged = json.loads(stored.read_text())["results"] | results
        results = {workload: merged[workload] for workload in workloads if workload in merged}
    stored.write_text(json.dumps({"machine": machine, "results": results}, indent=1))
    print(report.write(name, json.loads(stored.read_text())), flush=True)


main(sys.argv[1:])
