"""The `exact` method: branch and bound over the caches, with a convex problem at every branch."""

import heapq
import importlib.util
import itertools
import math
from collections.abc import Sequence

import numpy as np

from _sketchcast_coordinator.research.planning.cost import network_cost
from _sketchcast_coordinator.research.planning.plan import OnProgress, Plan, PlannedLink
from _sketchcast_coordinator.topology.flows import reachable
from _sketchcast_coordinator.topology.model import Topology
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.planning.costs import Array
from _sketchcast_node.planning.stripes import STRIPE_COUNTS, choose_stripe_count, round_to_stripes

MOST_CHOICES = 12  # up to here the search always runs to its end
_MOST_PROBLEMS = 100  # beyond, it stops after this many convex problems
_OPTIMAL_WITHIN = 1e-4
_SOLVER_ERROR = 1e-6  # taken off every bound; the solver's own tolerance is 1e-8
_DUST = 1e-7  # what an interior-point solver leaves on an idle link, as a share of B


def require_solver() -> None:
    if importlib.util.find_spec("cvxpy") is None:
        raise SketchcastError(
            "the exact method needs cvxpy; install it with: pip install 'sketchcast[research]'"
        )


def is_optimal(cost: float, lower_bound: float) -> bool:
    """Whether the two agree to the precision of the search and of the solver together."""
    return lower_bound >= cost * (1 - 2 * _OPTIMAL_WITHIN)


def exact_plan(topology: Topology, progress: OnProgress | None = None) -> Plan:
    """The best plan found, with a lower bound. It is optimal if it has converged."""
    require_solver()
    search = _BranchAndBound(topology, progress)
    bound = search.run()
    if search.loads is None:
        raise SketchcastError(
            "the convex solver found no plan; lower the rate, or plan with --method proximal"
        )
    counts = np.array(STRIPE_COUNTS, float)
    stripes = round_to_stripes(search.loads[:, None], counts, len(topology.links))
    rounded = np.array([search.cost_of(loads, search.caches) for loads in (stripes / counts).T])
    capacities = np.array([[link.capacity / topology.rate] for link in topology.links])
    overloads = np.maximum(stripes / counts - capacities, 0).sum(axis=0) + 1e-9 * np.isinf(rounded)
    index = choose_stripe_count(search.cost, rounded, overloads)
    return Plan(
        cost=search.cost,
        rounded_cost=float(rounded[index]) if math.isfinite(rounded[index]) else None,
        iterations=search.problems,
        messages=0,
        converged=is_optimal(search.cost, bound),
        g=STRIPE_COUNTS[index],
        caches=tuple(node for node in topology.nodes if node in search.caches),
        links=tuple(
            PlannedLink(link.tail, link.head, float(load) * topology.rate, int(count))
            for link, load, count in zip(
                topology.links, search.loads, stripes[:, index], strict=True
            )
        ),
        kappa={node: float(node in search.caches) for node in topology.nodes},
        trace=tuple(search.trace),
        lower_bound=bound,
    )


class _BranchAndBound:
    def __init__(self, topology: Topology, progress: OnProgress | None) -> None:
        from _sketchcast_coordinator.research.planning.convex import ConvexModel  # slow to import

        self._topology = topology
        self._progress = progress
        self._model = ConvexModel(topology)
        self._tried: dict[frozenset[str], float] = {}  # the bound of each whole placement
        self.problems = 0
        self.trace: list[tuple[int, float]] = []
        # The best plan so far.
        self.cost = math.inf
        self.caches: frozenset[str] = frozenset()
        self.loads: Array | None = None

    def run(self) -> float:
        """Always search the branch with the lowest bound. Returns the lowest that is left."""
        certain, choices = self._sort_nodes()
        most = math.inf if len(choices) <= MOST_CHOICES else _MOST_PROBLEMS
        self._place(certain)
        self._tried.clear()  # that told the size of the cost, and so the unit to solve in
        order = itertools.count()
        branches = [(0.0, next(order), certain, choices)]
        closed = math.inf
        while branches and branches[0][0] < self._target() and self.problems < most:
            bound, _, caches, open_nodes = heapq.heappop(branches)
            if not open_nodes:
                closed = min(closed, max(bound, self._place(caches)))
                continue
            own_bound, shares = self._relax(caches, open_nodes)
            bound = max(bound, own_bound)
            if bound < self._target():
                self._place(caches | {node for node in open_nodes if shares[node] > 0.5})
            node = min(open_nodes, key=lambda node: abs(shares[node] - 0.5))
            rest = [other for other in open_nodes if other != node]
            for branch in (caches | {node}, caches):
                heapq.heappush(branches, (bound, next(order), branch, rest))
        return min(closed, self.cost, branches[0][0] if branches else math.inf)

    def cost_of(self, loads: Array, caches: frozenset[str]) -> float:
        rates = {
            (link.tail, link.head): float(load) * self._topology.rate
            for link, load in zip(self._topology.links, loads, strict=True)
        }
        return network_cost(self._topology, rates, caches)

    def _target(self) -> float:
        return self.cost * (1 - _OPTIMAL_WITHIN)

    def _sort_nodes(self) -> tuple[frozenset[str], list[str]]:
        """The nodes that cache whatever the flows are, and those for which that is a choice."""
        topology = self._topology
        back = [(link.head, link.tail) for link in topology.links]
        useful = reachable(back, topology.terminals)
        relays = {tail for head, tail in back if head in useful}
        certain, choices = set(), []
        for node, costs in self._model.nodes.items():
            if not (costs.may_cache and costs.later_rounds and node in useful):
                continue
            if node in relays or len(costs.inbound.capacity) > 1:
                choices.append(node)
            elif costs.sketches <= costs.round_without_cache(np.ones((1, 1))):
                certain.add(node)
        return frozenset(certain), choices

    def _relax(
        self, caches: frozenset[str], open_nodes: Sequence[str]
    ) -> tuple[float, dict[str, float]]:
        solution = self._model.solve(caches, open_nodes, self._scale())
        self._count()
        if solution is None:
            return 0.0, dict.fromkeys(open_nodes, 0.5)
        return self._bound(solution.cost, solution.is_accurate), solution.shares

    def _place(self, caches: frozenset[str]) -> float:
        """Find the best flows for these caches, and return a bound on their cost."""
        if caches not in self._tried:
            self._tried[caches] = 0.0
            if solution := self._model.solve(caches, (), self._scale()):
                self._tried[caches] = self._bound(solution.cost, solution.is_accurate)
                loads = np.where(solution.loads > _DUST, solution.loads, 0)
                if (cost := self.cost_of(loads, caches)) < self.cost:
                    self.cost, self.caches, self.loads = cost, caches, loads
                    self.trace.append((self.problems + 1, cost))
            self._count()
        return self._tried[caches]

    def _bound(self, cost: float, is_accurate: bool) -> float:
        return max(0.0, cost * (1 - (_SOLVER_ERROR if is_accurate else _OPTIMAL_WITHIN)))

    def _scale(self) -> float:
        """The solver is most precise on a cost of some hundreds."""
        return self.cost / 100 if 0 < self.cost < math.inf else 1.0

    def _count(self) -> None:
        self.problems += 1
        if self._progress:
            self._progress(self.problems, self.cost if self.loads is not None else None)
