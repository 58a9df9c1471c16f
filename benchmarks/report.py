"""The results as the tables of docs/benchmarks.md, and as its chart."""

import operator
import os
import platform
import re
import subprocess
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from _sketchcast_coordinator.client.display import size_text

DOCS = Path(__file__).parent.parent / "docs"
_RSYNC_SHARES = {"pages": 1.1, "ext4": 1.1, "append": 1.1, "sqlite": 1 / 5, "weights": 1 / 20}

# What is measured, its value, whether that should be at most or at least the bound, and the unit.
Goal = tuple[str, float, str, float, str]


def write(results: dict[str, Any]) -> str:
    """Fill in the marked parts of the page, draw the chart, and return the table of goals."""
    replication = results["replication"]
    parts = {
        "machine": _machine(),
        "bytes": _bytes(replication),
        "time": _time(replication),
        "kernels": results["kernels"]["table"],
        "goals": _goal_table(_goals(results)),
    }
    page = (DOCS / "benchmarks.md").read_text()
    for name, text in parts.items():
        start, end = f"<!-- {name} -->\n", f"<!-- /{name} -->"
        page = page[: page.index(start)] + start + text.strip() + "\n" + page[page.index(end) :]
    (DOCS / "benchmarks.md").write_text(page)
    _chart(replication)
    return parts["goals"]


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _machine() -> str:
    cpu = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    rsync = subprocess.run(["rsync", "--version"], capture_output=True, text=True, check=True)
    return (
        f"Measured on {os.cpu_count()} cores of {cpu[1] if cpu else platform.machine()}, with"
        f" Python {platform.python_version()} and rsync {rsync.stdout.split()[2]}."
    )


def _bytes(replication: dict[str, Any]) -> str:
    settings = list(replication["pages"]["rsync"])
    return _table(
        ["workload", "sketchcast", *(f"rsync {s}" for s in settings), "par2", "xdelta3"],
        (
            [
                name,
                *map(size_text, (row["terminal"], *row["rsync"].values())),
                size_text(row["par2"][1]) if row["par2"] else "the whole file",
                size_text(row["xdelta3"]),
            ]
            for name, row in replication.items()
        ),
    )


def _time(replication: dict[str, Any]) -> str:
    return _table(
        ["workload", "sketchcast", "sketchcast, back to back", "rsync", "par2, 1 replica"],
        (
            [
                name,
                *(f"{row[key]:.2f} s" for key in ("seconds", "rushed_seconds", "rsync_seconds")),
                f"{row['par2'][0]:.1f} s" if row["par2"] else "not run",
            ]
            for name, row in replication.items()
        ),
    )


def _goals(results: dict[str, Any]) -> Iterator[Goal]:
    rows, scaling, testbeds = results["replication"], results["scaling"], results["testbeds"]
    most, least = "at most", "at least"
    for name, bound in _RSYNC_SHARES.items():
        share = rows[name]["terminal"] / min(rows[name]["rsync"].values())
        yield f"{name}: a terminal's bytes over rsync's best", share, most, bound, ""
    source = max(row["source"] / row["terminal"] for row in rows.values())
    yield "the source's bytes over one terminal's, worst workload", source, most, 1.1, ""
    insert = rows["insert"]["terminal"] / rows["insert"]["size"]
    yield "insert: a terminal's bytes over the file's size", insert, most, 1.15, ""
    for name in _RSYNC_SHARES:
        ratio = rows[name]["seconds"] / rows[name]["rsync_seconds"]
        yield f"{name}: time over that of eight rsync runs", ratio, most, 1, ""
    par2, patch = results["patches"]["par2"], results["patches"]["seconds"]
    what = f"pages: par2's time ({par2:.0f} s) over that of `sketch` plus `apply` ({patch:.1f} s)"
    yield what, par2 / patch, least, 15, ""
    leopard = results["kernels"]["leopard"]
    yield "reed-solomon-leopard's time over the sketch's, 328 rows", leopard, least, 2, ""
    for large, small, bound in (("10%", "1%", 4), ("1 GiB", "100 MiB", 12)):
        slow, fast = scaling[large]["seconds"], scaling[small]["seconds"]
        what = f"pages: time at {large} ({slow:.1f} s) over that at {small} ({fast:.1f} s)"
        yield what, slow / fast, most, bound, ""
    peak = scaling["1 GiB"]["memory"] / 1e6
    yield "a daemon's anonymous memory at 1 GiB", peak, most, 400, " MB"
    cdn, germany = testbeds["cdn"], testbeds["germany50"]
    yield "an idle daemon's resident memory", cdn["idle"] / 1e6, most, 80, " MB"
    yield "`up cdn` until ready", cdn["ready"], most, 10, " s"
    yield "`up` of germany50, 47 daemons, until ready", germany["ready"], most, 90, " s"
    update = 100 * cdn["update_share"]
    yield "cdn, `--budget 1%`: an update's bytes over the first version's", update, most, 2.5, "%"
    paced = {key: 100 * share for key, share in testbeds["butterfly"].items()}
    yield "paced butterfly: throughput over the min-cut", paced["delivery"], least, 85, "%"
    yield "the same, with the command's start and upload", paced["command"], least, 85, "%"


def _goal_table(goals: Iterable[Goal]) -> str:
    holds = {"at most": operator.le, "at least": operator.ge}
    return _table(
        ["what", "measured", "goal", "met"],
        (
            [
                what,
                f"{value:.3g}{unit}",
                f"{side} {bound:g}{unit}",
                "yes" if holds[side](value, bound) else "**no**",
            ]
            for what, value, side, bound, unit in goals
        ),
    )


def _chart(replication: dict[str, Any]) -> None:
    from matplotlib.figure import Figure

    rows = list(replication.values())
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    series = (
        (left, -0.27, "sketchcast", "#1f6feb", [row["terminal"] for row in rows]),
        (
            left,
            0,
            "rsync: its best bytes, its default time",
            "#d98324",
            [min(row["rsync"].values()) for row in rows],
        ),
        (left, 0.27, "xdelta3, with the old file", "#a5adb8", [row["xdelta3"] for row in rows]),
        (right, -0.135, None, "#1f6feb", [row["seconds"] for row in rows]),
        (right, 0.135, None, "#d98324", [row["rsync_seconds"] for row in rows]),
    )
    for axes, shift, label, colour, values in series:
        bars = axes.barh(
            [i + shift for i in range(len(rows))], values, 0.26, color=colour, label=label
        )
        texts = [size_text(value) if axes is left else f"{value:.1f} s" for value in values]
        axes.bar_label(bars, texts, padding=3, fontsize=8)
        axes.spines[["top", "right"]].set_visible(False)
    left.set(xscale="log", xlim=(100, 6e8), title="Bytes per replica for one update of 64 MiB")
    left.set_yticks(range(len(rows)), list(replication))
    left.invert_yaxis()
    right.set_title("Time until eight replicas are on disk")
    right.margins(x=0.12)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(DOCS / "images" / "benchmarks.png", dpi=130)
