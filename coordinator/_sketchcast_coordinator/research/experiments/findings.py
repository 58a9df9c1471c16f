"""The paper's claims that a run can judge, each with a verdict computed from the results."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from _sketchcast_coordinator.research.experiments.convergence import CACHINGS, Curve, by_setting
from _sketchcast_coordinator.research.experiments.delivery import LOST_CACHE, Delivery
from _sketchcast_coordinator.research.experiments.optima import Ending
from _sketchcast_coordinator.research.experiments.placement import AGREEMENT, Placement
from _sketchcast_coordinator.research.experiments.results import Results
from _sketchcast_coordinator.topology.model import Caching

_NEAR = 0.01  # costs that differ by less than this share count as equal

# From dearest to cheapest, as the paper's text has them where caching is free.
_ORDERS: dict[str, tuple[Caching, ...]] = {
    "butterfly": ("none", "edge", "peer", "edge+peer"),
    "service": ("none", "edge", "peer", "edge+peer"),
    "cdn": ("none", "peer", "edge", "edge+peer"),
}


@dataclass(frozen=True)
class Finding:
    claim: str
    holds: bool
    evidence: str


def findings(results: Results) -> list[Finding]:
    paper = next(delivery for delivery in results.deliveries if delivery.scheme == "paper")
    return [
        converges(results.curves),
        always_optimal(results.endings),
        *orders(results.curves),
        *edge_priced_out(results.curves),
        *placed_as_published(results.placements),
        cost_is_bounded(paper),
        loss_is_local(paper),
    ]


def converges(curves: list[Curve]) -> Finding:
    converged = sum(curve.plan.converged for curve in curves)
    worst = max(abs(curve.excess) for curve in curves)
    return Finding(
        "The primal-dual method converges on the paper's networks",
        converged == len(curves) and worst < _NEAR,
        f"{converged} of {len(curves)} scenarios converge, within {worst:.2%} of the best cost",
    )


def always_optimal(endings: list[Ending]) -> Finding:
    trapped = [ending for ending in endings if ending.is_local_optimum and ending.excess > _NEAR]
    share = f"{sum(e.runs for e in trapped)} of {sum(e.runs for e in endings)}"
    worst = f", up to {max(e.excess for e in trapped):.0%} above the best" if trapped else ""
    return Finding(
        "It ends at a global optimum from any start",
        not trapped,
        f"on a narrower butterfly, {share} starts end at a worse local optimum{worst}",
    )


def orders(curves: list[Curve]) -> Iterator[Finding]:
    for setting, figure in by_setting(curves).items():
        if setting.cache_cost == "none":
            order = _ORDERS[setting.network]
            costs = [figure[caching].plan.cost for caching in order]
            ranking = " > ".join(CACHINGS[caching] for caching in order)
            yield Finding(
                f"With free caches, the cost on {setting.network} is {ranking}",
                all(cheaper < dearer * (1 - _NEAR) for dearer, cheaper in pairwise(costs)),
                "the costs are " + ", ".join(f"{cost:.1f}" for cost in costs),
            )


def edge_priced_out(curves: list[Curve]) -> Iterator[Finding]:
    """The paper says this of the butterfly, and that it is often so on the other two."""
    priced = {s: figure for s, figure in by_setting(curves).items() if s.cache_cost != "none"}
    if not priced:
        return
    used = [s for s, figure in priced.items() if figure["edge"].plan.caches]
    exceptions = f"; they are used on {' and on '.join(s.title for s in used)}" if used else ""
    yield Finding(
        "A cache cost keeps edge caches off on the butterfly, and often elsewhere",
        all(s.network != "butterfly" for s in used) and 2 * len(used) <= len(priced),
        f"they stay off in {len(priced) - len(used)} of {len(priced)} settings{exceptions}",
    )


def placed_as_published(placements: list[Placement]) -> Iterator[Finding]:
    for network in dict.fromkeys(placement.setting.network for placement in placements):
        cells = [placement for placement in placements if placement.setting.network == network]
        differing = dict.fromkeys(cell.node for cell in cells if not cell.agrees)
        yield Finding(
            f"The mean κ on {network} is as in the paper's table",
            not differing,
            f"{sum(cell.agrees for cell in cells)} of {len(cells)} values are within {AGREEMENT}"
            + (f"; nodes {', '.join(differing)} differ" if differing else ""),
        )


def cost_is_bounded(delivery: Delivery) -> Finding:
    planned, measured = delivery.planned, delivery.measured
    return Finding(
        "Ψ* bounds the cost of the paper's scheme",
        measured.total <= planned.total,
        f"daemons cost {measured.total:.1f} against {planned.total:.1f};"
        f" on the links alone, {measured.links:.1f} against {planned.links:.1f}",
    )


def loss_is_local(delivery: Delivery) -> Finding:
    changed = delivery.links_changed_by_loss()
    names = ", ".join(f"{tail} → {head}" for tail, head in changed) or "none"
    return Finding(
        "A lost cache changes only what its in-neighbours send",
        all(head == LOST_CACHE for _, head in changed),
        f"node {LOST_CACHE} loses its cache; links that change form: {names}",
    )
