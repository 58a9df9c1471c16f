"""Runs the four experiments in turn, and writes what they found."""

import importlib.util
import tempfile
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import click

from _sketchcast_coordinator.client.progress import Progress
from _sketchcast_coordinator.research.experiments.convergence import (
    CACHINGS,
    SETTINGS,
    Setting,
    converge,
)
from _sketchcast_coordinator.research.experiments.delivery import SCHEMES, deliver
from _sketchcast_coordinator.research.experiments.optima import counterexample, survey
from _sketchcast_coordinator.research.experiments.page import render_page
from _sketchcast_coordinator.research.experiments.placement import PUBLISHED, place
from _sketchcast_coordinator.research.experiments.results import Results
from _sketchcast_coordinator.research.experiments.tables import write_tables
from _sketchcast_node.errors import SketchcastError

_LIBRARIES = ("cvxpy", "matplotlib")


@dataclass(frozen=True)
class Scale:
    """The defaults are the paper's, but for the size of the file, which it leaves open."""

    settings: tuple[Setting, ...] = SETTINGS
    seeds: int = 40
    rounds: int = 100
    blocks: int = 1000  # enough to keep headers to about 1% of the smallest 2ε sketch


def prepare(out: Path) -> None:
    """Fail now on what would otherwise fail after minutes of work."""
    if missing := [name for name in _LIBRARIES if importlib.util.find_spec(name) is None]:
        raise SketchcastError(
            f"the experiments need {' and '.join(missing)};"
            " install the extra with: pip install 'sketchcast[research]'"
        )
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise SketchcastError(
            f"cannot write to {out}: {error.strerror}; choose another --out"
        ) from error


def measure(scale: Scale) -> Results:
    # The daemons come first, so that they are forked before the solver is loaded.
    click.echo(f"1/4 Real daemons deliver {scale.rounds} versions under each scheme.", err=True)
    deliveries = [deliver(scheme, scale.rounds, scale.blocks) for scheme in SCHEMES]

    runs, curves = list(product(scale.settings, CACHINGS)), []
    click.echo(f"2/4 The paper's method and the exact one plan {len(runs)} scenarios.", err=True)
    with Progress("convergence") as progress:
        for done, (setting, caching) in enumerate(runs):
            progress.show(f"{setting.title}, {CACHINGS[caching]}", done / len(runs))
            curves.append(converge(setting, caching))

    columns, placements = [setting for setting in scale.settings if setting in PUBLISHED], []
    click.echo(f"3/4 The paper's method places caches from {scale.seeds} seeds.", err=True)
    with Progress("placement") as progress:
        for done, setting in enumerate(columns):
            progress.show(setting.title, done / len(columns))
            placements += place(setting, scale.seeds)

    click.echo("4/4 The same seeds run on a network with local optima.", err=True)
    return Results(curves, placements, survey(counterexample(), scale.seeds), deliveries)


def write(results: Results, out: Path) -> Path:
    """Returns the page to read."""
    from _sketchcast_coordinator.research.experiments.plots import write_plots  # needs the extra

    write_tables(results, out)
    write_plots(results, out)
    page = out / "index.html"
    page.write_text(render_page(results), encoding="utf-8")
    return page
