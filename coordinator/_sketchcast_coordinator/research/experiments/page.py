"""The results as one page to read. It needs nothing but the files beside it."""

from collections.abc import Iterable, Sequence
from html import escape

from _sketchcast_coordinator.client.display import size_text
from _sketchcast_coordinator.research.experiments.convergence import (
    CACHINGS,
    Curve,
    Setting,
    by_setting,
)
from _sketchcast_coordinator.research.experiments.delivery import LOST_CACHE, NETWORK, Delivery
from _sketchcast_coordinator.research.experiments.findings import Finding, findings
from _sketchcast_coordinator.research.experiments.optima import CAPACITY, Ending
from _sketchcast_coordinator.research.experiments.placement import AGREEMENT, Placement
from _sketchcast_coordinator.research.experiments.results import Results
from _sketchcast_coordinator.research.experiments.tables import TABLES

DELIVERY_PLOT = "delivery.png"

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1f2937; background: #fff;
       max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
p { max-width: 48rem }
h2 { margin-top: 2.5rem }
img { width: 100% }
.grid { display: grid; gap: 1rem 2rem;
        grid-template-columns: repeat(auto-fill, minmax(20rem, 1fr)) }
.scroll { overflow-x: auto }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
caption { text-align: left; font-weight: bold; padding-left: .7rem }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #e5e7eb; text-align: left }
th { border-color: #9ca3af; vertical-align: bottom }
.number { text-align: right }
mark { background: #fde2cf; color: #8a2c06; padding: 0 .25rem; margin: 0 -.25rem }
"""


class _Marked(str):
    """The text of a cell that disagrees with the paper."""


def convergence_plot(setting: Setting) -> str:
    return f"convergence-{setting.network}-{setting.cache_cost}.png"


def render_page(results: Results) -> str:
    files = ", ".join(f'<a href="{name}">{name}</a>' for name in TABLES)
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>sketchcast: the paper's experiments</title>
<style>{_STYLE}</style>
<h1>The paper's experiments</h1>
<p>What <code>sketchcast experiments</code> measured, beside <cite>Updating Content in Cache-Aided
Coded Multicast</cite> by Mahdian, Prakash, Médard and Yeh. The paper's text gives neither link
capacities nor cache weights. The networks here are reconstructions, chosen so that its stated
orderings hold, so <strong>agreement is a consistency check and no replication</strong>.</p>
{_findings(findings(results))}
{_convergence(results.curves)}
{_placement(results.placements)}
{_optima(results.endings)}
{_delivery(results.deliveries)}
<h2>Data</h2>
<p>{files}</p>
</html>
"""


def _findings(found: list[Finding]) -> str:
    rows = [(f.claim, "yes" if f.holds else _Marked("no"), f.evidence) for f in found]
    return _table(("The paper's claim", "Holds", "Measured"), rows)


def _convergence(curves: list[Curve]) -> str:
    figures = by_setting(curves)
    pictures = "\n".join(
        f'<img src="{convergence_plot(setting)}" alt="Cost by iteration: {setting.title}">'
        for setting in figures
    )
    rows = [
        (setting.title, *(f"{c.plan.cost:.1f} ({c.best.cost:.1f})" for c in figure.values()))
        for setting, figure in figures.items()
    ]
    return f"""<h2>Convergence</h2>
<p>Each curve is the paper's primal-dual method, as <code>sketchcast plan --method paper</code> runs
it: the cheapest of several random starts, first with κ relaxed and then rounded. Edge caches are
at the relays that the paper names, and peer caches at the terminals. Early on, a curve can lie
below the best cost, since its rates do not yet carry the whole file. The table has each final cost
and, in brackets, the exact solver's best.</p>
<div class="grid">{pictures}</div>
{_table(("Setting", *(f" {name}" for name in CACHINGS.values())), rows)}"""


def _placement(placements: list[Placement]) -> str:
    if not placements:
        return ""
    networks = dict.fromkeys(placement.setting.network for placement in placements)
    tables = [
        _placement_table(network, [p for p in placements if p.setting.network == network])
        for network in networks
    ]
    return f"""<h2>Cache placement</h2>
<p>Every node but the source may cache. κ is where the paper's method ends from one random start,
averaged over {len(placements[0].kappas)} seeds, and δ is the exact solver's choice. A marked value
is more than {AGREEMENT} from the paper's, which is for the authors' own capacities.</p>
{"".join(tables)}"""


def _placement_table(network: str, placements: list[Placement]) -> str:
    header = ["Node"]
    for kind in dict.fromkeys(placement.setting.cache_cost for placement in placements):
        header += [f" {kind} cost: κ here", " in the paper", " best δ"]
    rows: dict[str, list[str]] = {}
    for cell in placements:
        mean = f"{cell.mean:.2f}"
        rows.setdefault(cell.node, [cell.node]).extend(
            (
                mean if cell.agrees else _Marked(mean),
                f"{cell.published:.2f}",
                f"{cell.in_best_plan:d}",
            )
        )
    return _table(header, rows.values(), network)


def _optima(endings: list[Ending]) -> str:
    rows = [
        (
            ", ".join(ending.caches) or "no node",
            str(ending.runs),
            f"{ending.cost:.1f}",
            f"{max(ending.excess, 0):.0%}",
            "yes" if ending.is_local_optimum else "no",
        )
        for ending in endings
    ]
    header = ("Ends with caches at", " Seeds", " Cost", " Above the best", "A local optimum")
    return f"""<h2>Local optima</h2>
<p>The relaxation is not convex, because κ multiplies a function of the rates. Here the butterfly
has capacity {CAPACITY:g} on every link, storage at every node and a linear cache cost, and the
paper's method runs from one random start per seed. At a local optimum the flows are the best for
the caches, and moving any κ raises the cost, so the iteration has no reason to leave.</p>
{_table(header, rows)}"""


def _delivery(deliveries: list[Delivery]) -> str:
    first = deliveries[0]
    costs = [("planned", first.planned, "")] + [
        (f"measured, scheme: {d.scheme}", d.measured, size_text(d.sent)) for d in deliveries
    ]
    rows = [
        (name, f"{cost.links:.1f}", f"{cost.storage:.1f}", f"{cost.total:.1f}", sent)
        for name, cost, sent in costs
    ]
    return f"""<h2>Planned cost and real bytes</h2>
<p>A daemon per node of <code>{NETWORK}</code> delivers {len(first.rounds)} versions of a
file of {size_text(first.size)}, each with {first.changed_blocks} blocks rewritten. Every copy
matched every version byte for byte. After round {first.lost_after}, node {LOST_CACHE} loses its
cache for good, and nobody plans again. The planned cost is the paper's bound for the caches that
exist in each round; without the loss it would sum to Ψ* = {first.plan_cost:.1f}. The measured cost
applies the same functions to the bytes on each socket, headers and replies included, and to the
bytes of each relay's cache on disk.</p>
<img src="{DELIVERY_PLOT}" alt="Planned and measured cost by round">
{_table(("", " Links", " Storage", " Total", " Bytes on all links"), rows)}
<p>A relay stores a basis of its outputs, where Ψ* charges for each out-link. Under
<code>passthrough</code>, which is sketchcast's default and no part of the paper, a relay needs no
cache to pass sketches on.</p>"""


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], caption: str = "") -> str:
    """Columns whose header starts with a space are set to the right."""
    classes = [' class="number"' if name.startswith(" ") else "" for name in header]

    def line(tag: str, cells: Sequence[str]) -> str:
        texts = (
            f"<mark>{escape(c)}</mark>" if isinstance(c, _Marked) else escape(c) for c in cells
        )
        marked_up = (f"<{tag}{c}>{text}</{tag}>" for c, text in zip(classes, texts, strict=True))
        return f"<tr>{''.join(marked_up)}</tr>"

    lines = [f"<caption>{escape(caption)}</caption>"] if caption else []
    lines += [line("th", header), *(line("td", row) for row in rows)]
    return '<div class="scroll"><table>\n' + "\n".join(lines) + "\n</table></div>"
