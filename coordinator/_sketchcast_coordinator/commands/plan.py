"""`sketchcast plan`: plan a network without daemons."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from _sketchcast_coordinator.client.display import print_plan
from _sketchcast_coordinator.client.progress import Progress
from _sketchcast_coordinator.commands._options import FILE, planning_options
from _sketchcast_coordinator.research.planning.cost import sketch_cost
from _sketchcast_coordinator.research.planning.exact import is_optimal, require_solver
from _sketchcast_coordinator.research.planning.plan import Plan, PlanMethod
from _sketchcast_coordinator.research.planning.runner import make_plan
from _sketchcast_coordinator.topology.advice import advice
from _sketchcast_coordinator.topology.model import Topology
from _sketchcast_coordinator.topology.reading import load_topology


@click.command("plan")
@click.argument("origin", metavar="TOPOLOGY")
@planning_options(exact=True)
@click.option("--gap", is_flag=True, help="Compare the cost with the exact method's lower bound.")
@click.option("--plot", type=FILE, help="Draw the plan to a .png, .svg or .pdf file.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(
    origin: str, method: PlanMethod, seed: int, gap: bool, plot: Path | None, as_json: bool
) -> None:
    """Plan a topology's rates and caches without daemons.

    TOPOLOGY is a file, or butterfly, service or cdn. The options --method exact, --gap and --plot
    need the extra sketchcast[research].
    """
    topology = load_topology(origin)
    # Whatever is wrong or not installed is reported before the work, not after it.
    if gap:
        require_solver()
    if plot:
        from _sketchcast_coordinator.topology.drawing import draw_plan, format_of

        format_of(plot)
        if not plot.absolute().parent.is_dir():
            raise click.BadParameter(f"there is no folder {plot.parent}", param_hint="--plot")

    plan = _plan(topology, method, seed)
    bound = plan.lower_bound
    if gap and bound is None:
        bound = _plan(topology, "exact", seed).lower_bound
    if plot:
        draw_plan(topology, plan.rates, plan.caches, plot)
    summary = _summary(topology, plan, bound)
    if as_json:
        click.echo(json.dumps(summary))
    else:
        print_plan(summary)
        click.echo(f"\n{_rounding_line(plan)}")
        if bound is not None:
            click.echo(_gap_line(plan.cost, bound))
    for line in (*advice(topology), *_doubts(plan), *_uncounted_caches(topology, plan)):
        click.echo(line, err=True)


def _plan(topology: Topology, method: PlanMethod, seed: int) -> Plan:
    step = "convex problem" if method == "exact" else "iteration"
    with Progress(f"planning by the {method} method") as progress:

        def show(done: int, cost: float | None) -> None:
            progress.show(f"{step} {done}" + ("" if cost is None else f", cost {cost:.5g}"))

        return make_plan(topology, method, seed, show)


def _summary(topology: Topology, plan: Plan, bound: float | None) -> dict[str, Any]:
    summary = {
        "cost": plan.cost,
        "rounded_cost": plan.rounded_cost,
        "iterations": plan.iterations,
        "converged": plan.converged,
        "g": plan.g,
        "caches": plan.caches,
        "links": [
            {
                "from": link.tail,
                "to": link.head,
                "rate": planned.rate,
                "capacity": link.capacity,
                "stripes": planned.stripes,
            }
            for link, planned in zip(topology.links, plan.links, strict=True)
        ],
    }
    return summary if bound is None else summary | {"lower_bound": bound}


def _rounding_line(plan: Plan) -> str:
    if plan.rounded_cost is None:
        return "Rounded to stripes, the plan fills a link, which will set the pace of whole files."
    return f"Rounded to stripes, the plan costs {plan.rounded_cost:.5g}."


def _gap_line(cost: float, bound: float) -> str:
    if is_optimal(cost, bound):
        return f"The exact solver finds this plan optimal: none costs less than {bound:.5g}."
    excess = f", so this one is at most {cost / bound - 1:.2%} above the best" if bound else ""
    return f"No plan costs less than {bound:.5g}{excess}."


def _doubts(plan: Plan) -> Iterator[str]:
    if not plan.converged and plan.lower_bound is not None:
        yield "Warning: the exact method stopped before it could prove this plan the best."
    elif not plan.converged:
        yield (
            f"Warning: the plan has not converged after {plan.iterations} iterations. Its stripes"
            " reach every terminal, but its rates may fall short; lower the rate or try"
            " --method exact."
        )


def _uncounted_caches(topology: Topology, plan: Plan) -> Iterator[str]:
    """Terminals that have storage, but which the plan gives δ = 0 because of an idle in-link."""
    for node in topology.terminals if topology.rounds > 1 else ():
        if node not in topology.caches or node in plan.caches:
            continue
        inbound = [link for link in topology.links if link.head == node]
        worst = max(inbound, key=lambda link: sketch_cost(topology, link))
        if plan.rates[worst.tail, node] >= 2 * topology.change * topology.rate:
            continue
        why = f"as the cost would charge a whole sketch to {worst.tail} -> {node}"
        if topology.scheme == "paper":
            yield (
                f"Warning: the terminal {node} does not cache, {why}; remove that link, lower"
                " `change`, or use `scheme: passthrough`."
            )
        else:
            yield (
                f"Note: the terminal {node} is not among the plan's caches, {why}. It uses its"
                " copy all the same, and gets only what changed."
            )
