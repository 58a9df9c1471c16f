"""Random starts, rounding κ to δ, and the way out of local optima."""

from functools import cache

import numpy as np
import pytest

from _sketchcast_coordinator.research.planning.runner import exchange, make_plan, relaxed_kappas
from _sketchcast_node.planning.planner import Planner
from tests.planning.support import OPTIMA, build, network, psi


@pytest.mark.slow
def test_delta_is_one_about_as_often_as_a_fractional_kappa_says():
    """In a single round a cache makes no difference, so every κ stays where it started."""
    terminals = [f"t{i}" for i in range(20)]
    topology = build([("s", t, 1) for t in terminals], terminals, rounds=1)
    plans = [make_plan(topology, seed=seed) for seed in range(12)]
    kappa = np.array([plan.kappa[t] for plan in plans for t in terminals])
    delta = np.array([t in plan.caches for plan in plans for t in terminals])
    for group in (kappa < 1 / 3, (kappa >= 1 / 3) & (kappa < 2 / 3), kappa >= 2 / 3):
        assert group.sum() > 50
        spread = np.sqrt((kappa[group] * (1 - kappa[group])).sum())
        assert abs(delta[group].sum() - kappa[group].sum()) < 3 * spread


def test_the_relaxation_is_not_convex():
    """Both ends are feasible, and the point half-way costs more than their mean."""
    relay = build([("s", "a", 2), ("a", "t", 2, "mm1", 0), ("s", "t", 2, "mm1", 0)], rate=1)
    ends = [
        psi(relay, {("s", "a"): x, ("a", "t"): x, ("s", "t"): 1 - x}, {"a": x}) for x in (0, 0.5, 1)
    ]
    assert ends[1] > (ends[0] + ends[2]) / 2


@cache
def resting_costs(method):
    """By seed, the best cost with the caches at which one start comes to rest."""
    from _sketchcast_coordinator.research.planning.convex import ConvexModel

    topology = network("butterfly-traps")
    cost = cache(lambda caches: ConvexModel(topology).solve(caches, (), 1).cost)
    return {
        seed: cost(tuple(node for node, kappa in end.items() if kappa > 0.5))
        for seed, end in enumerate(relaxed_kappas(topology, method, range(24)))
        if all(min(kappa, 1 - kappa) < 1e-3 for kappa in end.values())
    }


@pytest.mark.parametrize("method", ["proximal", pytest.param("paper", marks=pytest.mark.slow)])
def test_the_iteration_alone_can_rest_far_above_the_optimum(method):
    """The counterexample to the paper's theorem of global convergence."""
    costs = resting_costs(method).values()
    assert min(costs) == pytest.approx(OPTIMA["butterfly-traps"]["cost"], rel=1e-4)
    assert max(costs) > 1.2 * min(costs)


def test_flipping_caches_leaves_a_local_optimum_in_which_every_start_is_caught():
    topology, best = network("butterfly-traps"), OPTIMA["butterfly-traps"]["cost"]
    costs = resting_costs("proximal")
    planners = {
        node: Planner(topology.view(node), seeds=[max(costs, key=costs.get)] * 8)
        for node in topology.nodes
    }
    for _ in exchange(planners):
        pass
    assert any(cost > 1.2 * best for _, cost in planners["s"].trace[5:])
    assert planners["s"].plan.cost == pytest.approx(best, rel=1e-3)


def test_a_surveyed_start_depends_on_its_own_seed_only():
    topology = build([("s", "a", 2), ("a", "t", 2)], caches=["a", "t"], rounds=1)
    many = relaxed_kappas(topology, "proximal", range(70))
    assert len({end["a"] for end in many}) == 70
    assert relaxed_kappas(topology, "proximal", [66, 3]) == [many[66], many[3]]
