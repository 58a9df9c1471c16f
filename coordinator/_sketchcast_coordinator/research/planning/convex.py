"""The convex problems behind the exact method. This is the only module that needs cvxpy.

Once every δ is decided, the best flows solve a second-order cone program. An open δ becomes a
share z of the node that caches and a share 1 - z that does not, each with flows of its own and the
perspective of its costs. That is exact at z = 0 and z = 1 and convex between, so its optimum is a
lower bound, which the paper's own relaxation does not give.
"""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from _sketchcast_coordinator.topology.model import Topology
from _sketchcast_node.planning.costs import Array, LinkCosts, NodeCosts
from _sketchcast_node.planning.view import LinkView

Expression = Any  # cvxpy has no usable types
Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Solution:
    cost: float
    is_accurate: bool
    loads: Array  # each link's σ as a share of B
    shares: dict[str, float]  # the z of each open node


class ConvexModel:
    def __init__(self, topology: Topology) -> None:
        self._index = index = {node: i for i, node in enumerate(topology.nodes)}
        self._later = topology.rounds - 1
        self._tails = np.array([index[link.tail] for link in topology.links])
        self._heads = np.array([index[link.head] for link in topology.links])
        seen = [LinkView(peer=k.head, capacity=k.capacity, cost=k.cost) for k in topology.links]
        self._links = LinkCosts(seen, topology.rate)
        self._limit = np.minimum(self._links.limit[:, 0], 1)  # no link needs more than B
        self.nodes = {node: NodeCosts(topology.view(node)) for node in topology.nodes}
        self._storage = np.array([(n.sketches, n.linear, n.square) for n in self.nodes.values()])
        count = np.arange(len(seen))
        shape = (len(index), len(seen))
        self._leaving = sparse.csr_array((np.ones(len(seen)), (self._tails, count)), shape)
        self._entering = sparse.csr_array((np.ones(len(seen)), (self._heads, count)), shape)
        self._supply = np.zeros((len(index), len(topology.terminals)))
        self._supply[index[topology.source]] = 1
        for column, terminal in enumerate(topology.terminals):
            self._supply[index[terminal], column] = -1

    def solve(
        self, caches: Collection[str], open_nodes: Sequence[str], scale: float
    ) -> Solution | None:
        """None if the solver fails. `scale` is roughly the cost, and sets the solver's unit."""
        cached = np.array(sorted(self._index[node] for node in caches), np.intp)
        undecided = np.array([self._index[node] for node in open_nodes], np.intp)
        flow = cp.Variable((len(self._tails), self._supply.shape[1]), nonneg=True)
        rules = [(self._leaving - self._entering) @ flow == self._supply]
        sigma = _cover(flow, self._limit, rules)

        known = np.flatnonzero(~np.isin(self._heads, undecided))
        exposure = np.where(np.isin(self._heads[known], cached), 1, 1 + self._later)
        cost = self._link_cost(known, sigma[known], np.ones(len(known)), exposure, rules)
        if len(cached):
            stored = self._leaving[cached] @ sigma
            cost += self._cache_cost(cached, stored, np.ones(len(cached)), rules)
        share = cp.Variable(max(len(undecided), 1), bounds=[0, 1])
        if len(undecided):
            cost += self._open_cost(undecided, share, flow, rules)

        problem = cp.Problem(cp.Minimize(cost / scale), rules)
        try:
            with warnings.catch_warnings(action="ignore"):  # the status says the same
                problem.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return None
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return None
        return Solution(
            cost=float(problem.value) * scale,
            is_accurate=problem.status == cp.OPTIMAL,
            loads=np.clip(flow.value.max(axis=1), 0, self._limit),
            shares={node: float(share.value[i]) for i, node in enumerate(open_nodes)},
        )

    def _open_cost(
        self, nodes: Indices, share: Expression, flow: Expression, rules: list[Expression]
    ) -> Expression:
        """The cost of the open nodes' in-links and caches."""
        into = np.flatnonzero(np.isin(self._heads, nodes))
        enters = self._entering[nodes][:, into]
        head_share = enters.T @ share
        arriving = cp.Variable((len(into), flow.shape[1]), nonneg=True)  # at the share that caches
        passing = flow[into] - arriving
        rules += [
            passing >= 0,
            enters @ arriving <= share[:, None],
            enters @ passing <= 1 - share[:, None],
        ]
        cost = 0
        for part, size, rounds in (
            (arriving, head_share, 1),
            (passing, 1 - head_share, 1 + self._later),
        ):
            sigma = _cover(part, cp.multiply(self._limit[into], size), rules)
            cost += self._link_cost(into, sigma, size, np.full(len(into), rounds), rules)

        out = np.flatnonzero(np.isin(self._tails, nodes))
        sent, stored = 0, np.zeros(len(nodes))
        if len(out):
            leaves = self._leaving[nodes][:, out]
            leaving = cp.Variable((len(out), flow.shape[1]), nonneg=True)
            rules.append(leaving <= flow[out])
            sent = leaves @ leaving
            stored = leaves @ _cover(
                leaving, cp.multiply(self._limit[out], leaves.T @ share), rules
            )
        rules.append(sent - enters @ arriving == cp.multiply(self._supply[nodes], share[:, None]))
        return cost + self._cache_cost(nodes, stored, share, rules)

    def _link_cost(
        self,
        links: Indices,
        sigma: Expression,
        size: Expression,
        rounds: NDArray[np.int_],
        rules: list[Expression],
    ) -> Expression:
        """The sum of rounds·size·f(σ/size). With y = σ/capacity, a queue is y + y²/(size - y)."""
        if not len(links):
            return 0
        capacity, queue = self._links.capacity[links, 0], rounds * self._links.queue[links, 0]
        linear, square = self._links.linear[links, 0], self._links.square[links, 0]
        # Taking the cone in units of the most that a link carries keeps its sides comparable.
        most = np.minimum(capacity, 1)
        load = cp.multiply(1 / most, sigma)
        room = size - cp.multiply(np.where(queue > 0, 1 / capacity, 0), sigma)
        weights = (queue / capacity**2 + rounds * square) * most**2
        return (queue / capacity + rounds * linear) @ sigma + _squares(weights, load, room, rules)

    def _cache_cost(
        self, nodes: Indices, stored: Expression, size: Expression, rules: list[Expression]
    ) -> Expression:
        sketches, linear, square = self._later * self._storage[nodes].T
        return sketches @ size + linear @ stored + _squares(square, stored, size, rules)


def _cover(flow: Expression, limit: Expression, rules: list[Expression]) -> Expression:
    """A σ for each row of flows."""
    sigma = cp.Variable(flow.shape[0])
    rules += [flow <= sigma[:, None], sigma <= limit]
    return sigma


def _squares(weights: Array, x: Expression, y: Expression, rules: list[Expression]) -> Expression:
    """The sum of weight·x²/y."""
    used = np.flatnonzero(weights)
    if not len(used):
        return 0
    above = cp.Variable(len(used))
    rules.append(cp.SOC(above + y[used], cp.vstack([2 * x[used], above - y[used]])))
    return weights[used] @ above
