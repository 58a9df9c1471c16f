"""The plans of the proximal method: near the best, feasible, and right for odd networks."""

from dataclasses import replace

import pytest

from _sketchcast_coordinator.research.planning.runner import make_plan
from _sketchcast_node.planning import search
from _sketchcast_node.planning.view import CacheCost
from benchmarks.networks import FAMILIES, random_network
from tests.planning.support import OPTIMA, build, check, network, planned, smallest_flow, stripes_of

SCENARIOS = {  # the best cost under no, edge, peer and edge + peer caching
    ("butterfly", "none"): (731.3, 498.8, 410.5, 182.1),
    ("service", "linear"): (5000.0, 5000.0, 2035.5, 2035.5),
    ("cdn", "linear"): (4000.0, 2841.2, 3415.7, 2256.9),
}


@pytest.mark.parametrize("name", sorted(set(OPTIMA) - {"janos-us", "germany50"}))
def test_plan_is_feasible_and_near_the_optimum(name):
    check(network(name), planned(name))
    assert planned(name).cost == pytest.approx(OPTIMA[name]["cost"], rel=2e-3)


@pytest.mark.parametrize(("name", "kind"), SCENARIOS)
@pytest.mark.slow
def test_the_four_caching_scenarios(name, kind):
    topology = replace(network(name), cache_cost=CacheCost(kind=kind))
    cachings = ("none", "edge", "peer", "edge+peer")
    costs = [make_plan(topology.with_caching(caching)).cost for caching in cachings]
    assert costs == pytest.approx(SCENARIOS[name, kind], rel=2e-3)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_random_networks_agree_with_the_exact_method(family):
    topology = random_network(12, seed=1, family=family)
    plan, exact = make_plan(topology), make_plan(topology, "exact")
    check(topology, plan)
    check(topology, exact)
    assert exact.lower_bound * (1 - 1e-3) <= plan.cost <= exact.cost * 1.005


@pytest.mark.parametrize("unit", [1e-6, 1e9 / 3])
def test_the_unit_of_the_capacities_changes_nothing(unit):
    topology, expected = network("butterfly-traps"), planned("butterfly-traps")
    plan = make_plan(
        replace(
            topology,
            links=tuple(replace(link, capacity=link.capacity * unit) for link in topology.links),
            rate=topology.rate * unit,
            cache_cost=CacheCost(kind="linear", weight=1 / unit),
        )
    )
    assert (plan.cost, plan.iterations) == (expected.cost, expected.iterations)
    assert (plan.caches, stripes_of(plan)) == (expected.caches, stripes_of(expected))


def test_no_link_of_the_butterfly_holds_back_a_whole_file():
    plan = planned("butterfly")
    assert max(link.stripes for link in plan.links) / plan.g <= 9 / 16


def test_a_fan_of_terminals_caches_by_default():
    terminals = [f"t{i}" for i in range(8)]
    topology = build([("s", "r", 1000), *(("r", t, 1000) for t in terminals)], terminals)
    plan = make_plan(topology)
    check(topology, plan)
    assert list(plan.caches) == terminals


ODD = {
    "one link": [("s", "t", 1)],
    "free links": [("s", "a", 2, "mm1", 0), ("a", "t", 2, "linear", 0), ("s", "t", 1, "mm1", 0)],
    "a free way round": [("s", "t", 9, "mm1", 0), ("s", "a", 1), ("a", "t", 1, "linear", 0)],
    "vast last hop": [("s", "a", 1), ("a", "t", 1e12)],
    "minute detour": [("s", "a", 1), ("a", "t", 1), ("s", "b", 1e-9), ("b", "a", 1)],
    "dead ends": [("s", "t", 1), ("s", "a", 5), ("a", "b", 5), ("t", "b", 5)],
    "heavy weights": [("s", "t", 1, "mm1", 1e20), ("s", "a", 1, "linear", 1e18), ("a", "t", 1)],
    "light weights": [
        ("s", "t", 1, "mm1", 1e-20),
        ("s", "a", 1, "mm1", 0),
        ("a", "t", 1, "mm1", 0),
    ],
}


@pytest.mark.parametrize("name", ODD)
def test_odd_networks_plan_and_their_terminal_caches(name):
    topology = build(ODD[name])
    plan = make_plan(topology)
    check(topology, plan)
    assert plan.caches == ("t",)


def test_idle_links_get_nothing_and_dead_ends_do_not_cache():
    plan = make_plan(build(ODD["dead ends"], caches=["a", "b", "t"]))
    assert [link.stripes for link in plan.links] == [16, 0, 0, 0]
    assert [link.rate for link in plan.links[1:]] == [0, 0, 0]
    assert plan.caches == ("t",)


@pytest.mark.parametrize("kind", ["linear", "quadratic"])
def test_a_cheap_link_without_a_queue_is_filled_to_its_capacity_only(kind):
    links = [("s", "t", 1, kind, 0.01), ("s", "a", 9, kind, 1), ("a", "t", 9, kind, 1)]
    topology = build(links, rate=3)
    plan = make_plan(topology)
    check(topology, plan)
    assert [link.rate for link in plan.links] == pytest.approx([1, 2, 2], abs=1e-3)


@pytest.mark.parametrize("method", ["proximal", "paper", "exact"])
@pytest.mark.parametrize("small", [0.1, 0.2])
def test_a_node_cannot_cache_if_a_sketch_would_fill_an_in_link(method, small):
    topology = build([("s", "t", 20), ("s", "a", 20), ("a", "t", small)], rate=10)
    plan = make_plan(topology, method)
    check(topology, plan)
    assert plan.caches == ()


@pytest.mark.parametrize(("weight", "caches"), [(0.01, ("t", "u")), (10, ("u",))])
def test_a_terminal_that_relays_pays_its_own_cache_cost(weight, caches):
    topology = replace(
        build([("s", "t", 1), ("t", "u", 1)], ["t", "u"]),
        node_cache_costs={"t": CacheCost(kind="quadratic", weight=weight)},
    )
    plan = make_plan(topology)
    check(topology, plan)
    assert plan.caches == caches


def test_a_run_that_is_cut_short_says_so_and_its_stripes_still_reach(monkeypatch):
    monkeypatch.setitem(search.SCHEDULES, "proximal", search.Schedule(0, 0, 0, 0))
    topology = random_network(20, seed=0, family="tight")
    plan = make_plan(topology)
    assert not plan.converged
    assert smallest_flow(topology, stripes_of(plan)) >= plan.g


def test_the_trace_is_thinned_and_ends_at_the_cost(monkeypatch):
    monkeypatch.setattr(search, "_MOST_POINTS", 4)
    plan = make_plan(network("service"))
    iterations = [iteration for iteration, _ in plan.trace]
    assert iterations == sorted(set(iterations))
    assert 2 <= len(iterations) <= 5
    assert plan.trace[-1] == (plan.iterations, plan.cost)
