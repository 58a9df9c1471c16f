"""The two step rules against the paper's Ψ, differentiated numerically."""

from dataclasses import replace

import numpy as np
import pytest

from _sketchcast_coordinator.research.planning.runner import make_plan
from _sketchcast_node.planning import search
from _sketchcast_node.planning.costs import NodeCosts
from _sketchcast_node.planning.paper import NORM, PaperRule
from _sketchcast_node.planning.proximal import ProximalRule
from _sketchcast_node.planning.view import CacheCost
from benchmarks.networks import random_network
from tests.planning.support import OPTIMA, build, check, finished, network, psi

# With B = 1, the rules' shares of B are rates.
CHAIN = build(
    [("s", "a", 2), ("a", "b", 1.5), ("b", "t", 2), ("b", "u", 2)],
    ["t", "u"],
    rate=1,
    caches=["a", "b"],
    cache_cost={"kind": "linear", "weight": 0.7},
)


def smooth_psi(topology, flows, kappa):
    rates = {arc: topology.rate * np.linalg.norm(mu, NORM) for arc, mu in flows.items()}
    return psi(topology, rates, kappa)


def derivative(function, step=1e-7):
    return (function(step) - function(-step)) / (2 * step)


def flow_gradient(topology, flows, kappa, arc):
    def moved(direction):
        return lambda h: smooth_psi(topology, flows | {arc: flows[arc] + h * direction}, kappa)

    return np.array([derivative(moved(direction)) for direction in np.eye(len(flows[arc]))])


def kappa_gradient(topology, flows, kappa, node):
    return derivative(lambda h: smooth_psi(topology, flows, kappa | {node: kappa[node] + h}), 1e-3)


def stepped(rule_class, rise):
    """Node a's rule after one step from rest, with b's prices higher by `rise`."""
    view = CHAIN.view("a")
    rule = rule_class(view, NodeCosts(view), np.ones((1, 2)), starts=1)
    rule.set_kappa(np.array([0.4]))
    rule.head_kappa[:], rule.head_price[:], rule.step[:], rule.in_sigma[:] = 0.7, rise, 0.01, 0.9
    rule.move_flows(np.zeros((1, 2)), np.zeros(1))
    return rule


@pytest.mark.parametrize("rise", [(200, 195), (300, 40), (150, 150), (5000, 3000)])
def test_the_paper_rule_steps_along_the_gradients_of_psi(rise):
    rule, kappa = stepped(PaperRule, rise), {"a": 0.4, "b": 0.7}
    flows = {(link.tail, link.head): np.array([0.9, 0]) for link in CHAIN.links}
    flows["a", "b"] = mu = rule.flow[0, 0]
    gradient = flow_gradient(CHAIN, flows, kappa, ("a", "b"))
    assert mu / 0.01 == pytest.approx(rise - gradient, rel=1e-4)

    gain = 1e-3 / (99 * rule.advantage()[1][0])
    rule.move_kappa(np.array([1e-3]))
    assert (0.4 - rule.kappa[0]) / gain == pytest.approx(kappa_gradient(CHAIN, flows, kappa, "a"))


@pytest.mark.parametrize("rise", [(200, 195), (300, 40), (10, 20), (5e4, -7)])
def test_the_proximal_step_is_the_minimum_of_its_objective(rise):
    wish = 0.01 * np.array(rise)

    def objective(sigma):
        rates = {(link.tail, link.head): 0.5 for link in CHAIN.links} | {("a", "b"): sigma}
        distance = ((np.clip(wish, 0, sigma) - wish) ** 2).sum()
        return psi(CHAIN, rates, {"a": 0.4, "b": 0.7}) + distance / 0.02

    sigma = stepped(ProximalRule, rise).sigma[0, 0]
    assert objective(sigma) <= min(objective(sigma + 1e-5), objective(max(sigma - 1e-5, 0)))


def test_the_paper_method_ends_where_the_kkt_conditions_hold():
    links = [("s", "a", 2), ("s", "b", 1), ("a", "b", 0.2), ("a", "t", 1), ("b", "t", 1)]
    topology = build([*links, ("b", "u", 2), ("a", "u", 1)], ["t", "u"], rate=1, caches=["b"])
    rules = {node: planner.share.rule for node, planner in finished(topology, "paper").items()}
    kappa = {node: rule.kappa[0] for node, rule in rules.items()}
    flows, floors = {}, {}
    for node, rule in rules.items():
        for i, link in enumerate(topology.view(node).out_links):
            flows[node, link.peer], floors[node, link.peer] = rule.flow[i, 0], rule.flow_floor[i, 0]
    tolerance = 2e-3 * np.abs(rules["t"].price - rules["s"].price).max()

    for node in rules:
        net = sum(mu * ((tail == node) - (head == node)) for (tail, head), mu in flows.items())
        supply = [(node == "s") - (node == terminal) for terminal in topology.terminals]
        assert net == pytest.approx(supply, abs=1e-4)
    for (tail, head), mu in flows.items():
        floor, rise = floors[tail, head], (rules[head].price - rules[tail].price)[0]
        assert (mu >= 0).all() and (floor >= 0).all()
        assert mu * floor == pytest.approx(0, abs=1e-6)
        if mu.any():  # the norm has no gradient at 0
            gradient = flow_gradient(topology, flows, kappa, (tail, head))
            used = rules[head].reaches > 0
            assert (gradient - rise - floor)[used] == pytest.approx(0, abs=tolerance)
    assert kappa["b"] == 1
    assert kappa_gradient(topology, flows, kappa, "b") < 0


@pytest.mark.parametrize(("rise", "bound"), [((60, 60), 1), ((9000, 9000), 0)])
def test_the_multipliers_hold_kappa_at_its_bounds(rise, bound):
    rule = stepped(PaperRule, rise)
    for _ in range(100):
        rule.move_kappa(np.array([0.5]))
    flows = {(link.tail, link.head): np.array([0.9, 0]) for link in CHAIN.links}
    gradient = kappa_gradient(CHAIN, flows | {("a", "b"): rule.flow[0, 0]}, {"a": 0.5}, "a")
    assert rule.free_kappa[0] == pytest.approx(bound, abs=1e-9)
    assert rule.kappa_floor[0] - rule.kappa_ceiling[0] == pytest.approx(gradient)
    assert rule.kappa_floor[0] * rule.kappa_ceiling[0] == 0


@pytest.mark.parametrize("name", ["butterfly", "service", "cdn"])
@pytest.mark.slow
def test_the_paper_method_plans_the_papers_networks(name):
    plan = make_plan(network(name), "paper")
    check(network(name), plan)
    assert plan.cost == pytest.approx(OPTIMA[name]["cost"], rel=0.01)


def test_the_paper_method_respects_the_capacity_of_a_linear_link():
    links = [("s", "t", 1, "linear", 0.01), ("s", "a", 9, "linear", 1), ("a", "t", 9, "linear", 1)]
    topology = build(links, rate=3)
    plan = make_plan(topology, "paper")
    check(topology, plan)
    assert plan.links[0].rate == pytest.approx(1, abs=0.01)


def test_the_audits_bound_never_exceeds_the_cost_that_is_reached(monkeypatch):
    bounds, decide = [], search.Search.decide

    def spy(self, iteration, report):
        totals, _ = search.read_report(report)
        if len(totals.bound) == 1:
            bounds.append(totals.bound[0])
        return decide(self, iteration, report)

    monkeypatch.setattr(search.Search, "decide", spy)
    topology = replace(random_network(12, 2, "mixed"), caches=(), cache_cost=CacheCost())
    make_plan(topology)
    best = make_plan(topology, "exact").cost
    assert best * (1 - 1e-3) <= max(bounds) <= best * (1 + 1e-6)
