"""The exact method and its lower bound."""

import itertools

import pytest

from _sketchcast_coordinator.research.planning import exact
from _sketchcast_coordinator.research.planning.runner import make_plan
from benchmarks.networks import random_network
from tests.planning.support import OPTIMA, check, network


@pytest.mark.parametrize("name", ["butterfly-traps", "cdn-quadratic", "geant", "janos-us"])
def test_it_finds_the_known_optimum(name):
    plan = make_plan(network(name), "exact")
    check(network(name), plan)
    assert plan.cost == pytest.approx(OPTIMA[name]["cost"], rel=1e-4)
    assert plan.cost * (1 - 2e-4) <= plan.lower_bound <= plan.cost


def test_no_placement_costs_less_than_the_relaxation():
    from _sketchcast_coordinator.research.planning.convex import ConvexModel

    topology = random_network(10, seed=3, family="mixed")
    model, nodes = ConvexModel(topology), topology.caches
    placements = [c for n in range(len(nodes) + 1) for c in itertools.combinations(nodes, n)]
    best = min(model.solve(caches, (), 1).cost for caches in placements)
    assert model.solve((), nodes, 1).cost <= best * (1 + 1e-6)
    assert make_plan(topology, "exact").cost == pytest.approx(best, rel=2e-4)


def test_with_too_many_choices_it_stops_at_a_true_bound(monkeypatch):
    monkeypatch.setattr(exact, "MOST_CHOICES", 2)
    monkeypatch.setattr(exact, "_MOST_PROBLEMS", 3)
    plan, best = make_plan(network("cdn-mesh"), "exact"), OPTIMA["cdn-mesh"]["cost"]
    assert not plan.converged
    assert 0.5 * best < plan.lower_bound < best < plan.cost * (1 + 1e-5)
