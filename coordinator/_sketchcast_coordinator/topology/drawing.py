"""Draw a plan: the network in layers, with each link's rate and the nodes that cache."""

import math
import textwrap
import warnings
from collections.abc import Collection, Mapping
from itertools import pairwise
from pathlib import Path

from _sketchcast_coordinator.topology.layers import layout
from _sketchcast_coordinator.topology.model import Link, Topology
from _sketchcast_node.errors import SketchcastError

try:
    from matplotlib import rc_context
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.font_manager import FontProperties
    from matplotlib.lines import Line2D
    from matplotlib.patches import FancyArrowPatch, Patch
    from matplotlib.path import Path as Curve
    from matplotlib.textpath import text_to_path
except ImportError as error:
    raise SketchcastError(
        "drawing needs matplotlib; install it with `pip install 'sketchcast[research]'`"
    ) from error

FORMATS = ("png", "svg", "pdf")

_Spot = tuple[float, float]  # inches
_INK, _BUSY, _IDLE, _CACHE = "#1f2937", "#2563a8", "#b8bec7", "#e08a00"
_SOURCE, _TERMINAL, _RELAY = "#1f2937", "#cdebd6", "#ffffff"
_ROW, _GAP, _MARGIN, _BAND = 0.62, 1.15, 0.3, 0.5  # inches; a band holds the title or the legend
_NAME_POINTS = 10
_MAX_PIXELS = 30_000_000
_MAX_SIDE = 30_000  # pixels


def format_of(path: Path) -> str:
    kind = path.suffix.removeprefix(".").lower() or "png"
    if kind not in FORMATS:
        raise SketchcastError(f"{path}: cannot draw a .{kind} file; end it in .png, .svg or .pdf")
    return kind


def draw_plan(
    topology: Topology,
    rates: Mapping[tuple[str, str], float],
    caches: Collection[str],
    path: Path,
) -> None:
    """Write the picture in the format that the path's ending names."""
    kind = format_of(path)
    # Names are text, never formulas. In an SVG they stay text, for the viewer's fonts to show.
    settings = rc_context({"text.parse_math": False, "text.usetex": False, "svg.fonttype": "none"})
    with settings, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure = _figure(topology, rates, caches)
        width, height = figure.get_size_inches()
        dpi = min(140, math.sqrt(_MAX_PIXELS / (width * height)), _MAX_SIDE / max(width, height))
        figure.savefig(path, format=kind, dpi=dpi, facecolor="white")


def _figure(
    topology: Topology, rates: Mapping[tuple[str, str], float], caches: Collection[str]
) -> Figure:
    placed = layout(topology)
    labels = {node: _wrap(node) for node in topology.nodes}
    half = {node: _half_width(label) for node, label in labels.items()}
    reach = [0.0] * (max(layer for layer, _ in placed.positions.values()) + 1)
    for node, (layer, _) in placed.positions.items():
        reach[layer] = max(reach[layer], half[node])
    gap = _GAP * (1.4 if len(reach) <= 7 else 1)
    columns = [0.0]
    for left, right in pairwise(reach):
        columns.append(columns[-1] + left + gap + right)
    heights = [y for route in placed.routes.values() for _, y in route]
    row = _ROW * (1.6 if max(heights) - min(heights) < 5 else 1.25)

    width = max(columns[-1] + 2 * max(reach[0], reach[-1]) + 2 * _MARGIN, 7.5)
    height = (max(heights) - min(heights)) * row + 2 * (_MARGIN + _BAND)
    figure = Figure(figsize=(width, height))
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set_axis_off()
    axes.set_xlim((columns[-1] - width) / 2, (columns[-1] + width) / 2)
    axes.set_ylim(max(heights) * row + _MARGIN + _BAND, min(heights) * row - _MARGIN - _BAND)

    taken: list[_Spot] = []
    for link in topology.links:
        route = placed.routes[link.tail, link.head]
        # A link runs level across each layer, and bends only in the gaps between them.
        spots = [(columns[x] + side * reach[x], y * row) for x, y in route for side in (-1, 1)]
        spots[0] = (columns[route[0][0]], spots[0][1])
        spots[-1] = (columns[route[-1][0]] - half[link.head], spots[-1][1])
        _draw_link(axes, link, rates.get((link.tail, link.head), 0.0), topology.rate, spots, taken)
    for node, (x, y) in placed.positions.items():
        fill = _TERMINAL if node in topology.terminals else _RELAY
        fill = _SOURCE if node == topology.source else fill
        _draw_node(axes, labels[node], (columns[x], y * row), fill, node in caches)
    title = f"{topology.name}: rate {_short(topology.rate)} to each terminal"
    figure.text(0.5, 1 - 0.3 / height, title, ha="center", va="center", size=12, color=_INK)
    _draw_legend(figure)
    return figure


def _draw_link(
    axes: Axes, link: Link, rate: float, total: float, spots: list[_Spot], taken: list[_Spot]
) -> None:
    busy = rate > 1e-3 * total
    colour = _BUSY if busy else _IDLE
    vertices, codes = [spots[0], spots[1]], [Curve.MOVETO, Curve.LINETO]
    for start, end, level in zip(spots[1::2], spots[2::2], spots[3::2], strict=False):
        vertices += [*_bend(start, end)[1:], level]
        codes += [Curve.CURVE4] * 3 + [Curve.LINETO]
    arrow = FancyArrowPatch(
        path=Curve(vertices, codes),
        arrowstyle="-",
        color=colour,
        linewidth=0.9 + 3.6 * min(rate / total, 1) if busy else 0.8,
        linestyle="-" if busy else (0, (4, 3)),
        capstyle="butt",
        zorder=2 if busy else 1,
    )
    axes.add_artist(arrow)
    x, y = spots[-1]
    axes.plot(x - 0.05, y, marker=">", markersize=8 if busy else 5, color=colour, zorder=2 + busy)
    if busy:
        taken.append(_free_spot(spots, taken))
        axes.text(
            *taken[-1],
            f"{_short(rate)} / {_short(link.capacity)}",
            size=8,
            color=_INK,
            ha="center",
            va="center",
            bbox={"boxstyle": "round,pad=0.18", "facecolor": "white", "edgecolor": "none"},
            zorder=4,
        )


def _bend(start: _Spot, end: _Spot) -> list[_Spot]:
    """The control points of a cubic that leaves and arrives level."""
    pull = 0.4 * (end[0] - start[0])
    return [start, (start[0] + pull, start[1]), (end[0] - pull, end[1]), end]


def _free_spot(spots: list[_Spot], taken: list[_Spot]) -> _Spot:
    """A place on the link for its label, clear of the other labels if there is one."""
    # Where a link passes through a layer, no other crosses it.
    choices = [((a[0] + b[0]) / 2, a[1]) for a, b in zip(spots[2:-2:2], spots[3:-2:2], strict=True)]
    for start, end in zip(spots[1::2], spots[2::2], strict=False):
        # Steep links tend to cross half-way, where a label would fit either.
        for t in (0.5, 0.35, 0.65) if abs(end[1] - start[1]) < 0.8 else (0.65, 0.35, 0.5):
            weights = ((1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t * t * (1 - t), t**3)
            x, y = (
                sum(w * c for w, c in zip(weights, axis, strict=True))
                for axis in zip(*_bend(start, end), strict=True)
            )
            choices.append((x, y))
    for x, y in choices:
        if all(abs(x - u) > 0.7 or abs(y - v) > 0.18 for u, v in taken):
            return x, y
    return choices[0]


def _draw_node(axes: Axes, label: str, spot: _Spot, fill: str, caching: bool) -> None:
    box = {
        "boxstyle": "round,pad=0.5",
        "facecolor": fill,
        "edgecolor": _CACHE if caching else _INK,
        "linewidth": 3 if caching else 0.9,
    }
    colour = "white" if fill == _SOURCE else _INK
    axes.text(
        *spot, label, size=_NAME_POINTS, color=colour, ha="center", va="center", bbox=box, zorder=5
    )


def _draw_legend(figure: Figure) -> None:
    figure.legend(
        handles=[
            Patch(facecolor=_SOURCE, edgecolor=_INK, label="source"),
            Patch(facecolor=_TERMINAL, edgecolor=_INK, label="terminal"),
            Patch(facecolor=_RELAY, edgecolor=_CACHE, linewidth=2.5, label="caches"),
            Line2D([], [], color=_BUSY, linewidth=2.5, label="rate / capacity"),
            Line2D([], [], color=_IDLE, linestyle=(0, (4, 3)), label="idle link"),
        ],
        loc="lower center",
        ncols=5,
        frameon=False,
        fontsize=9,
    )


def _half_width(label: str) -> float:
    """Of a node's box, in inches."""
    font = FontProperties(size=_NAME_POINTS)
    sizes = (text_to_path.get_text_width_height_descent(n, font, False) for n in label.split("\n"))
    return max(width for width, _, _ in sizes) / 72 / 2 + 0.09


def _wrap(name: str) -> str:
    lines = textwrap.wrap(name, 14)
    return "\n".join(lines if len(lines) <= 2 else [lines[0], "…" + name[-13:]])


def _short(number: float) -> str:
    """Three digits, with an exponent only where that is shorter to read."""
    return f"{float(f'{number:.3g}'):g}"
