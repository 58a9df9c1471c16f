"""Runs every node's planner in one process, on the messages that daemons would exchange."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence

from _sketchcast_coordinator.research.planning.exact import exact_plan
from _sketchcast_coordinator.research.planning.plan import OnProgress, Plan, PlanMethod, PlannedLink
from _sketchcast_coordinator.topology.model import Topology
from _sketchcast_node.planning.messages import MAX_STARTS
from _sketchcast_node.planning.planner import Planner
from _sketchcast_node.planning.view import Method


def make_plan(
    topology: Topology,
    method: PlanMethod = "proximal",
    seed: int = 0,
    progress: OnProgress | None = None,
) -> Plan:
    if method == "exact":
        return exact_plan(topology, progress)
    planners = {node: Planner(topology.view(node, method, seed)) for node in topology.nodes}
    source = planners[topology.source]
    messages = reported = 0
    for _ in exchange(planners):
        messages += 1
        if progress and source.iteration > reported:
            reported = source.iteration
            progress(reported, source.trace[-1][1] if source.trace else None)
    return _gather(topology, planners, messages)


def relaxed_kappas(
    topology: Topology, method: Method, seeds: Sequence[int]
) -> list[dict[str, float]]:
    """For each seed, every node's κ where the relaxation ends from that seed's one random start.

    The starts run side by side, so many seeds take little longer than one.
    """
    kappas = []
    for first in range(0, len(seeds), MAX_STARTS):
        batch = seeds[first : first + MAX_STARTS]
        planners = {node: Planner(topology.view(node, method), batch) for node in topology.nodes}
        relaxed: dict[str, list[float]] = {}
        for receiver in exchange(planners):
            if (kappa := planners[receiver].relaxed_kappa) is not None:
                relaxed[receiver] = kappa
            if len(relaxed) == len(planners):
                break
        kappas += [{node: relaxed[node][i] for node in planners} for i in range(len(batch))]
    return kappas


def exchange(planners: Mapping[str, Planner]) -> Iterator[str]:
    """Deliver messages until none is left, and yield the receiver of each."""
    queue = deque((node, *sent) for node, planner in planners.items() for sent in planner.start())
    while queue:
        sender, receiver, payload = queue.popleft()
        queue.extend((receiver, *sent) for sent in planners[receiver].receive(sender, payload))
        yield receiver


def _gather(topology: Topology, planners: Mapping[str, Planner], messages: int) -> Plan:
    plans = {node: planner.plan for node, planner in planners.items() if planner.plan}
    links = {
        (node, link.to): PlannedLink(node, link.to, link.rate, link.stripes)
        for node, plan in plans.items()
        for link in plan.links
    }
    totals = plans[topology.source]
    return Plan(
        cost=totals.cost,
        rounded_cost=totals.rounded_cost,
        iterations=totals.iterations,
        messages=messages,
        converged=totals.converged,
        g=totals.g,
        caches=tuple(node for node in topology.nodes if plans[node].delta),
        links=tuple(links[link.tail, link.head] for link in topology.links),
        kappa={node: plan.kappa for node, plan in plans.items()},
        trace=tuple(planners[topology.source].trace),
    )
