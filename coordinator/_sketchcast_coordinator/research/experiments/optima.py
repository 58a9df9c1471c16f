"""The counterexample to the paper's theorem that its iteration ends at a global optimum."""

from collections import Counter
from dataclasses import dataclass, replace

from _sketchcast_coordinator.research.experiments.convergence import Setting
from _sketchcast_coordinator.research.planning.cost import network_cost
from _sketchcast_coordinator.research.planning.runner import make_plan, relaxed_kappas
from _sketchcast_coordinator.topology.model import Topology
from _sketchcast_node.errors import SketchcastError

CAPACITY = 3.0


@dataclass(frozen=True)
class Ending:
    """One placement at which runs of the iteration end."""

    caches: tuple[str, ...]
    runs: int
    cost: float  # Ψ* at the best flows for these caches
    excess: float  # over the best plan
    is_local_optimum: bool


def counterexample() -> Topology:
    """The butterfly with narrower links, a linear cache cost and storage at every node."""
    butterfly = Setting("butterfly", "linear").topology()
    links = tuple(replace(link, capacity=CAPACITY) for link in butterfly.links)
    return replace(butterfly, links=links, caches=butterfly.nodes[1:])


def survey(topology: Topology, seeds: int) -> list[Ending]:
    """Where the `paper` method ends from each seed's one start, cheapest first."""
    runs = Counter(
        tuple(node for node in topology.nodes if end[node] > 0.5)
        for end in relaxed_kappas(topology, "paper", range(seeds))
    )
    best = make_plan(topology, "exact").cost
    endings = []
    for caches, count in runs.items():
        cost, is_local_optimum = examine(topology, caches)
        endings.append(Ending(caches, count, cost, cost / best - 1, is_local_optimum))
    return sorted(endings, key=lambda ending: (round(ending.excess, 4), ending.caches))


def examine(topology: Topology, caches: tuple[str, ...]) -> tuple[float, bool]:
    """The least Ψ* with these caches, and whether that point is a local optimum of the relaxation.

    Ψ is linear in each κ, so flipping one δ at fixed flows gives ∂Ψ/∂κ. If every flip costs more
    and the flows are the best for the caches, no small move lowers Ψ and the KKT conditions hold.
    """
    from _sketchcast_coordinator.research.planning.convex import ConvexModel  # slow to import

    solution = ConvexModel(topology).solve(frozenset(caches), (), 1.0)
    if solution is None:
        raise SketchcastError(f"the convex solver found no flows for caches at {', '.join(caches)}")
    rates = {
        (link.tail, link.head): float(load) * topology.rate
        for link, load in zip(topology.links, solution.loads, strict=True)
    }
    cost = network_cost(topology, rates, caches)
    flipped = (network_cost(topology, rates, set(caches) ^ {node}) for node in topology.caches)
    return cost, all(other > cost for other in flipped)
