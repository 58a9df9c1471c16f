import random
from itertools import permutations

import networkx as nx
import pytest

from _sketchcast_coordinator.topology.flows import smallest_cut
from _sketchcast_coordinator.topology.model import Link
from _sketchcast_coordinator.topology.orienting import orient


def random_links(nodes: int, seed: int) -> list[Link]:
    rng = random.Random(seed)
    links = []
    for a, b in nx.connected_watts_strogatz_graph(nodes, 4, 0.5, seed=seed).edges:
        capacity = rng.choice((1, 1, 4, 10))
        links += [Link(str(a), str(b), capacity), Link(str(b), str(a), capacity)]
    return links


def rate(links, terminals) -> float:
    return smallest_cut(links, "0", terminals).capacity


def test_both_ways_round_a_ring_reach_a_neighbour():
    ring = [Link(str(i), str((i + step) % 8), 1) for i in range(8) for step in (1, -1)]
    assert rate(orient(ring, "0", ["1"]), ["1"]) == 2


@pytest.mark.parametrize("seed", range(20))
def test_one_terminal_keeps_its_whole_max_flow(seed):
    links = random_links(30, seed)
    assert rate(orient(links, "0", ["7"]), ["7"]) == rate(links, ["7"])


@pytest.mark.parametrize("seed", range(10))
def test_the_result_is_acyclic_and_every_node_lies_on_a_way_to_a_terminal(seed):
    terminals = ["3", "11", "12", "20"]
    graph = nx.DiGraph((k.tail, k.head) for k in orient(random_links(30, seed), "0", terminals))
    assert nx.is_directed_acyclic_graph(graph)
    assert [node for node, degree in graph.in_degree if not degree] == ["0"]
    assert {node for node, degree in graph.out_degree if not degree} <= set(terminals) <= set(graph)


def test_several_terminals_get_nearly_the_best_of_all_orders():
    terminals = ["1", "3", "4"]
    shares = []
    for seed in range(10):
        links = random_links(6, seed)
        orders = ("0" + "".join(rest) for rest in permutations("12345"))
        best = max(
            rate([k for k in links if order.index(k.tail) < order.index(k.head)], terminals)
            for order in orders
        )
        shares.append(rate(orient(links, "0", terminals), terminals) / best)
    assert min(shares) >= 0.8
    assert sum(shares) / len(shares) >= 0.98
