"""The paper's claims in its own order, as far as no other test shows them.

docs/paper.md has the whole list.
"""

import ast
import math
import re
from dataclasses import replace
from functools import cache
from itertools import pairwise, product
from pathlib import Path

import pytest

from _sketchcast_coordinator.research.experiments.convergence import CACHINGS, NETWORKS, Setting
from _sketchcast_coordinator.research.experiments.optima import counterexample, examine
from _sketchcast_coordinator.research.experiments.placement import PUBLISHED, place
from _sketchcast_coordinator.research.planning.cost import network_cost, sketch_cost
from _sketchcast_coordinator.research.planning.runner import make_plan, relaxed_kappas
from _sketchcast_node.planning.paper import NORM
from tests.planning.support import OPTIMA, build, finished, psi

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs" / "paper.md"


@cache
def best(network, cache_cost, caching):
    plan = make_plan(Setting(network, cache_cost).topology().with_caching(caching), "exact")
    assert plan.converged
    return plan


def free_costs(network):
    return {caching: best(network, "none", caching).cost for caching in CACHINGS}


# The cost


def test_a_terminal_caches_for_free():
    rates = best("service", "none", "peer").rates
    free, priced = (Setting("service", kind).topology() for kind in ("none", "quadratic"))
    assert network_cost(priced, rates, free.terminals) == network_cost(free, rates, free.terminals)
    assert network_cost(priced, rates, ["2"]) > network_cost(free, rates, ["2"])


def test_a_cache_is_charged_a_sketch_on_an_idle_link():
    links = [("s", "t", 2), ("s", "a", 2), ("a", "t", 2)]
    rates = {("s", "t"): 1, ("s", "a"): 0, ("a", "t"): 0}
    detour, direct = build(links, rate=1), build(links[:1], rate=1)
    extra = network_cost(detour, rates, ["t"]) - network_cost(direct, rates, ["t"])
    assert extra == pytest.approx(99 * 0.02 / (2 - 0.02))


# The relaxation


def test_the_relaxed_cost_is_the_mean_over_independent_draws():
    topology, rates = Setting("cdn", "quadratic").topology(), best("cdn", "none", "none").rates
    kappa = {"1": 0.2, "5": 0.5, "6": 0.9, "t1": 0.7}
    mean = 0
    for deltas in product((0, 1), repeat=len(kappa)):
        drawn = dict(zip(kappa, deltas, strict=True))
        chance = math.prod(
            kappa[node] if delta else 1 - kappa[node] for node, delta in drawn.items()
        )
        mean += chance * network_cost(topology, rates, [node for node in drawn if drawn[node]])
    assert mean == pytest.approx(psi(topology, rates, kappa))


def test_the_norm_is_a_close_bound_on_the_largest_flow():
    topology = Setting("service", "none").topology().with_caching("none")
    rule = finished(topology, "paper")["s"].share.rule
    assert rule.flow.max() == pytest.approx(1, rel=1e-3)
    assert rule.sigma.max() / rule.flow.max() == pytest.approx(3 ** (1 / NORM), rel=1e-4)
    assert 1 < rule.sigma.max() < 1.02


@pytest.mark.parametrize(
    ("relays", "excess"), [(("3",), 0), (("1", "2"), 0.21), (("1",), 0.31), (("2",), 0.31)]
)
def test_the_kkt_conditions_hold_at_points_of_different_cost(relays, excess):
    cost, is_local_optimum = examine(counterexample(), (*relays, "t1", "t2"))
    assert is_local_optimum
    assert cost / OPTIMA["butterfly-traps"]["cost"] - 1 == pytest.approx(excess, abs=0.005)


# The convergence figures


@pytest.mark.parametrize("network", NETWORKS)
def test_free_caches_rank_as_the_paper_says(network):
    middle = ("peer", "edge") if network == "cdn" else ("edge", "peer")
    costs = [free_costs(network)[caching] for caching in ("none", *middle, "edge+peer")]
    assert all(cheaper < 0.99 * dearer for dearer, cheaper in pairwise(costs))


@pytest.mark.parametrize(("network", "kind"), list(product(NETWORKS, ("linear", "quadratic"))))
def test_a_cache_cost_keeps_edge_caches_off_but_for_linear_on_cdn(network, kind):
    edge = ("5", "6") if (network, kind) == ("cdn", "linear") else ()
    assert best(network, kind, "edge").caches == edge


@pytest.mark.parametrize(
    ("network", "kind", "rate"),
    [("butterfly", "linear", 7.6), ("service", "linear", 5.4), ("cdn", "quadratic", 6.95)],
)
def test_edge_caches_pay_as_the_rate_nears_the_min_cut(network, kind, rate):
    topology = Setting(network, kind).topology().with_caching("edge")
    assert not best(network, kind, "edge").caches
    assert make_plan(replace(topology, rate=rate), "exact").caches


# Cache placement


def test_a_free_cache_is_used_unless_its_links_carry_less_than_a_sketch():
    service = Setting("service", "none").topology()
    for end in relaxed_kappas(replace(service, caches=service.nodes[1:]), "paper", range(4)):
        assert [end[node] for node in service.nodes[1:]] == pytest.approx([1] * 5)

    links = [("s", "t", 2), ("s", "a", 2), ("a", "t", 2, "linear", 1e4)]
    detour = build(links, rate=1, caches=["a"])
    plan = make_plan(detour, "exact")
    assert plan.rates["s", "a"] == 0 < sketch_cost(detour, detour.links[1])
    assert plan.caches == ()


@pytest.mark.parametrize("kind", ["linear", "quadratic"])
def test_the_service_network_places_caches_as_in_the_papers_table(kind):
    for cell in place(Setting("service", kind), seeds=4):
        assert cell.mean == pytest.approx(cell.published, abs=0.005)
        assert cell.in_best_plan == cell.published


@pytest.mark.parametrize("kind", ["linear", "quadratic"])
@pytest.mark.slow
def test_the_cdn_caches_wherever_the_papers_table_is_not_zero(kind):
    setting = Setting("cdn", kind)
    topology = setting.topology()
    plan = make_plan(replace(topology, caches=topology.nodes[1:]), "exact")
    assert plan.converged
    assert set(plan.caches) == {node for node, kappa in PUBLISHED[setting].items() if kappa}


# The conclusion


def test_the_benefit_is_proportional_to_the_caches_on_the_service_network_only():
    def savings_per_cache(network):
        costs = free_costs(network)
        return [
            (costs["none"] - costs[caching]) / len(best(network, "none", caching).caches)
            for caching in ("edge", "peer")
        ]

    edge, peer = savings_per_cache("service")
    assert edge == pytest.approx(peer, rel=1e-3)
    edge, peer = savings_per_cache("butterfly")
    assert edge < 0.75 * peer
    edge, peer = savings_per_cache("cdn")
    assert edge > 4 * peer


# The page that lists the claims


def names_of_tests(path):
    functions = (ast.FunctionDef, ast.AsyncFunctionDef)
    body = ast.parse(path.read_text(encoding="utf-8")).body
    return {f.name for f in body if isinstance(f, functions) and f.name.startswith("test_")}


def named_on_the_page():
    return set(re.findall(r"`(test_\w+)`", PAGE.read_text(encoding="utf-8")))


def test_every_test_that_the_page_names_exists():
    existing = set().union(*map(names_of_tests, (ROOT / "tests").rglob("test_*.py")))
    assert named_on_the_page() - existing == set()


def test_the_page_names_every_claim_of_this_file():
    claims = {name for name in names_of_tests(Path(__file__)) if "the_page" not in name}
    assert claims - named_on_the_page() == set()
