"""`sketch` plus `apply` as whole processes, beside par2 create plus repair."""

import shutil
from pathlib import Path
from statistics import median

from benchmarks import peers
from benchmarks.tools import make_versions, say, timed, verify
from tests.integration.harness import run


def measure(scratch: Path) -> dict[str, float]:
    say("patching pages")
    old, new = make_versions("pages", scratch / "pages", 64, 2)
    par2 = peers.par2(old, new, scratch)
    assert par2
    return {"par2": par2[0], "seconds": median(_patch(old, new, scratch) for _ in range(3))}


def _patch(old: Path, new: Path, scratch: Path) -> float:
    copy, patch = scratch / "copy", scratch / "patch"
    shutil.copyfile(old, copy)
    sketching, _ = timed(lambda: run("sketch", new, "-o", patch, "--budget", "1%"))
    applying, _ = timed(lambda: run("apply", patch, copy))
    verify(new, [copy])
    return sketching + applying
