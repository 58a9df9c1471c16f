"""`sketch` plus `apply` as whole processes, beside par2 create plus repair.

par2 is told just how many recovery blocks it needs.
"""

import shutil
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks import peers
from benchmarks.goals import Goal
from benchmarks.tools import make_versions, say, timed, verify
from tests.integration.harness import run


def measure(scratch: Path) -> dict[str, float]:
    say("patching pages")
    old, new = make_versions("pages", scratch / "pages", 64, 2)
    par2 = peers.par2(old, new, scratch)
    return {"par2": par2, "seconds": median(_patch(old, new, scratch) for _ in range(3))}


def _patch(old: Path, new: Path, scratch: Path) -> float:
    copy, patch = scratch / "copy", scratch / "patch"
    shutil.copyfile(old, copy)
    sketching, _ = timed(lambda: run("sketch", new, "-o", patch, "--budget", "1%"))
    applying, _ = timed(lambda: run("apply", patch, copy))
    verify(new, [copy])
    return sketching + applying


def goals(results: dict[str, float]) -> Iterator[Goal]:
    par2, patch = results["par2"], results["seconds"]
    what = f"pages: par2's time ({par2:.0f} s) over that of `sketch` plus `apply` ({patch:.1f} s)"
    yield Goal(what, par2 / patch, "at least", 15)
