"""The results as pictures."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, MaxNLocator

from _sketchcast_coordinator.research.experiments.convergence import (
    CACHINGS,
    Curve,
    Setting,
    by_setting,
)
from _sketchcast_coordinator.research.experiments.delivery import LOST_CACHE, Delivery
from _sketchcast_coordinator.research.experiments.page import DELIVERY_PLOT, convergence_plot
from _sketchcast_coordinator.research.experiments.results import Results
from _sketchcast_coordinator.topology.model import Caching

_GREY, _BLUE, _ORANGE, _RED = "#b4bac4", "#0b5394", "#f0b440", "#c2410c"
_INK = "#1f2937"
# Scenarios often coincide in pairs, so each pair has a broad line under a dashed one.
_LINES: dict[Caching, tuple[str, float, str]] = {
    "none": (_GREY, 4.5, "-"),
    "edge": (_BLUE, 1.6, "--"),
    "peer": (_ORANGE, 4.5, "-"),
    "edge+peer": (_RED, 1.6, "--"),
}
_SCHEME_COLOURS = {"paper": _BLUE, "passthrough": _RED}


def write_plots(results: Results, out: Path) -> None:
    for setting, curves in by_setting(results.curves).items():
        convergence_figure(setting, curves).savefig(out / convergence_plot(setting), dpi=150)
    delivery_figure(results.deliveries).savefig(out / DELIVERY_PLOT, dpi=130)


def convergence_figure(setting: Setting, curves: Mapping[Caching, Curve]) -> Figure:
    figure = Figure((4.4, 3.8), layout="constrained")
    axes = figure.subplots()
    margin = 1.07 * max(curve.plan.trace[-1][0] for curve in curves.values())
    for caching, curve in curves.items():
        colour, width, dashes = _LINES[caching]
        iterations, costs = zip(*curve.plan.trace, strict=True)
        label = f"{CACHINGS[caching]}: {curve.plan.cost:.1f}"
        label += "" if curve.plan.converged else ", not converged"
        axes.plot(iterations, costs, color=colour, lw=width, ls=dashes, label=label)
        axes.hlines(curve.best.cost, 0, margin, color=_INK, lw=0.7, ls=":", zorder=1)
        axes.plot(margin, curve.best.cost, "D", color=colour, ms=3 + width, clip_on=False)
    axes.plot([], [], "D:", color=_INK, lw=0.7, ms=4, label="exact best cost")
    _finish(axes, setting.title, "iteration", "cost Ψ")
    # An early iterate can be next to a link's capacity, and so cost almost anything.
    ends = max(max(curve.plan.cost, curve.best.cost) for curve in curves.values())
    axes.set(xlim=(0, 1.03 * margin), ylim=(0, min(1.05 * axes.get_ylim()[1], 2 * ends)))
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9.5)
    return figure


def delivery_figure(deliveries: Sequence[Delivery]) -> Figure:
    figure = Figure((9.6, 3.9), layout="constrained")
    each, running = figure.subplots(1, 2)
    first = deliveries[0]  # the plan does not depend on the scheme
    lines = [("planned", _GREY, 5.0, [round_.planned for round_ in first.rounds])] + [
        (
            f"measured, scheme: {delivery.scheme}",
            _SCHEME_COLOURS[delivery.scheme],
            1.6,
            [round_.measured for round_ in delivery.rounds],
        )
        for delivery in deliveries
    ]
    numbers = [round_.number for round_ in first.rounds]
    for label, colour, width, costs in lines:
        links, totals = [c.links for c in costs], list(accumulate(c.total for c in costs))
        each.plot(numbers, links, color=colour, lw=width, label=label, drawstyle="steps-mid")
        running.plot(numbers, totals, color=colour, lw=width)
        for axes, text, end in (
            (each, f"{links[-1]:.3g}", links[-1]),
            (running, f"{totals[-1]:.0f}", totals[-1]),
        ):
            above = label == "planned"
            axes.annotate(
                text,
                (numbers[-1], end),
                xytext=(5, 1 if above else -1),
                textcoords="offset points",
                va="bottom" if above else "top",
                color=_INK if above else colour,
            )
    each.set_yscale("log")
    each.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    each.margins(y=0.12)
    running.margins(y=0.12)
    running.set_ylim(bottom=0)
    _finish(each, "Links, in each round", "round", "cost (log scale)")
    _finish(running, "Links and storage, summed so far", "round", "cost")
    for axes in (each, running):
        axes.set_xlim(-0.03 * numbers[-1], 1.13 * numbers[-1])
        axes.axvline(first.lost_after + 0.5, color=_INK, lw=0.7, ls=":")
        axes.annotate(
            f"node {LOST_CACHE} loses its cache ",
            (first.lost_after + 0.5, 0.99),
            xycoords=("data", "axes fraction"),
            ha="right",
            va="top",
            fontsize=9,
        )
    figure.legend(loc="outside lower center", ncols=len(lines), frameon=False)
    return figure


def _finish(axes: Axes, title: str, x_label: str, y_label: str) -> None:
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.set_title(title, loc="left", fontsize=11, fontweight="bold", color=_INK)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.spines[["top", "right"]].set_visible(False)
