"""Measure the planner: `python -m benchmarks.planner [scale] [optima] [random] [paper]`.

Prints the Markdown tables of docs/planning.md. Times are CPU seconds of one process.
"""

import argparse
import json
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import median

from _sketchcast_coordinator.research.planning.plan import Plan, PlanMethod
from _sketchcast_coordinator.research.planning.runner import make_plan
from _sketchcast_coordinator.topology.model import Topology
from _sketchcast_coordinator.topology.reading import load_topology
from _sketchcast_node.planning.view import CacheCost
from benchmarks.networks import FAMILIES, random_network

DATA = Path(__file__).parent.parent / "tests" / "data" / "topologies"
BUILT_IN = ("butterfly", "service", "cdn")

Table = Iterator[Sequence[object]]  # the header, then the rows


def timed(topology: Topology, method: PlanMethod = "proximal", seed: int = 0) -> tuple[Plan, float]:
    start = time.process_time()
    plan = make_plan(topology, method, seed)
    return plan, time.process_time() - start


def gap_to_exact(topology: Topology, plan: Plan) -> float:
    bound = make_plan(topology, "exact").lower_bound
    return plan.cost / bound - 1 if bound else plan.cost


def scale(_: int) -> Table:
    yield "nodes", "links", "iterations", "messages", "CPU", "above the lower bound"
    for nodes in (10, 50, 500):
        topology = random_network(nodes, seed=0)
        plan, seconds = timed(topology)
        gap = f"{gap_to_exact(topology, plan):.2%}" + ("" if plan.converged else ", unconverged")
        links = len(topology.links)
        yield nodes, links, plan.iterations, f"{plan.messages:,}", f"{seconds:.1f} s", gap


def optima(seeds: int) -> Table:
    yield "network", "nodes", "worst gap", "iterations", "median CPU", "unconverged"
    for name, best in json.loads((DATA / "optima.json").read_text()).items():
        topology = load_topology(name if name in BUILT_IN else str(DATA / f"{name}.yaml"))
        plans, times = zip(*(timed(topology, seed=seed) for seed in range(seeds)), strict=True)
        gap = max(abs(plan.cost / best["cost"] - 1) for plan in plans)
        yield name, len(topology.nodes), f"{gap:.2%}", *_effort(plans, times)


def random(seeds: int) -> Table:
    yield "20 nodes", "median gap", "worst gap", "iterations", "median CPU", "unconverged"
    for family, description in FAMILIES.items():
        topologies = [random_network(20, seed, family) for seed in range(seeds)]
        plans, times = zip(*map(timed, topologies), strict=True)
        gaps = list(map(gap_to_exact, topologies, plans))
        yield description, f"{median(gaps):.2%}", f"{max(gaps):.2%}", *_effort(plans, times)


def paper(_: int) -> Table:
    """The paper's four scenarios under its three cache costs."""
    yield "network", "method", "worst gap", "iterations", "median CPU", "unconverged"
    for name in BUILT_IN:
        topologies = [
            replace(load_topology(name), cache_cost=CacheCost(kind=kind)).with_caching(caching)
            for kind in ("none", "linear", "quadratic")
            for caching in ("none", "edge", "peer", "edge+peer")
        ]
        for method in ("proximal", "paper"):
            plans, times = zip(*(timed(topology, method) for topology in topologies), strict=True)
            gap = max(map(gap_to_exact, topologies, plans))
            yield name, method, f"{gap:.2%}", *_effort(plans, times)


def _effort(plans: Sequence[Plan], times: Sequence[float]) -> tuple[str, str, int]:
    iterations = [plan.iterations for plan in plans]
    unconverged = sum(not plan.converged for plan in plans)
    return f"{min(iterations)} to {max(iterations)}", f"{median(times):.1f} s", unconverged


def main() -> None:
    tables = {table.__name__: table for table in (scale, optima, random, paper)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(tables))
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(tables):
        parser.error(f"no such table: {', '.join(sorted(unknown))}")
    for name in arguments.tables or tables:
        for index, row in enumerate(tables[name](arguments.seeds)):
            print("|", " | ".join(map(str, row)), "|", flush=True)
            if index == 0:
                print("|" + " --- |" * len(row))
        print()


if __name__ == "__main__":
    main()
