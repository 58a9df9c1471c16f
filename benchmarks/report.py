"""A part's results as its section of docs/benchmarks.md, and the chart of bytes."""

import importlib
import inspect
import os
import platform
import re
import subprocess
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from _sketchcast_coordinator.client.display import size_text
from benchmarks import peers
from benchmarks.goals import Goal, markdown

DOCS = Path(__file__).parent.parent / "docs"
TITLES = {  # the parts, in the order of the page
    "traffic": "Bytes",
    "speed": "Time",
    "latency": "Round trips",
    "shifted": "A large file that shifts",
    "in_place": "A large file that changes in place",
    "folders": "Folders",
    "fleet": "Fleets",
    "scaling": "Larger changes and files",
    "testbeds": "The paper's networks",
    "patches": "Patches",
    "kernels": "Kernels",
}


def write(name: str, stored: dict[str, Any]) -> str:
    """Replace one part's section, and return it. The other sections stay as they are."""
    part, results = importlib.import_module(f"benchmarks.{name}"), stored["results"]
    blocks = [
        f"## {TITLES[name]}",
        inspect.getdoc(part) or "",
        part.table(results) if hasattr(part, "table") else "",
        _goal_table(part.goals(results)),
        f"`python -m benchmarks {name}`, {stored['machine']}.",
    ]
    section = "\n\n".join(block.strip() for block in blocks if block)
    page = (DOCS / "benchmarks.md").read_text()
    start, end = f"<!-- {name} -->\n", f"<!-- /{name} -->"
    page = page[: page.index(start)] + start + section + "\n" + page[page.index(end) :]
    (DOCS / "benchmarks.md").write_text(page)
    if name == "traffic":
        _chart(results)
    return section


def machine() -> str:
    cpu = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    git = ["git", "rev-parse", "--short", "HEAD"]
    commit = subprocess.run(git, cwd=DOCS, capture_output=True, text=True, check=False).stdout
    return (
        f"at commit {commit.strip() or 'unknown'}, on {os.cpu_count()} cores of"
        f" {cpu[1] if cpu else platform.machine()}, with Python {platform.python_version()},"
        f" {peers.releases()}"
    )


def _goal_table(goals: Iterable[Goal]) -> str:
    return markdown(
        ["what", "measured", "goal", "met"],
        (
            [
                goal.what,
                f"{float(f'{goal.value:.3g}'):,g}{goal.unit}",
                f"{goal.side} {goal.bound:,g}{goal.unit}",
                "yes" if goal.is_met else "**no**",
            ]
            for goal in goals
        ),
    )


def _chart(traffic: dict[str, Any]) -> None:
    from matplotlib.figure import Figure

    rows = list(traffic.values())
    series = (
        ("sketchcast", "#1f6feb", [row["ours"][2]["terminal"] for row in rows]),
        ("rsync", "#d98324", [row["rsync"] for row in rows]),
        ("the better of zsync and casync", "#a5adb8", [min(r["zsync"], r["casync"]) for r in rows]),
    )
    figure = Figure(figsize=(9, 1.2 + 0.52 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for place, (label, colour, values) in enumerate(series):
        heights = [index + 0.28 * (place - 1) for index in range(len(rows))]
        bars = axes.barh(heights, values, 0.27, color=colour, label=label)
        axes.bar_label(bars, list(map(size_text, values)), padding=3, fontsize=8)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set(xscale="log", xlim=(1e3, 3e8), title="Bytes for one replica and one update")
    axes.set_yticks(range(len(rows)), list(traffic))
    axes.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(DOCS / "images" / "benchmarks.png", dpi=120)
