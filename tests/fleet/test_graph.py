"""The shape of a fleet's network, with no daemons."""

import random
from functools import cache

import pytest

from _sketchcast_coordinator.service.fleet.graph import Graph


def links(graph):
    """Each node's links, with the share of a copy on each."""
    seen = {node: set() for node in graph.tails}
    for head, tails in graph.tails.items():
        for tail in tails:
            for end in (tail, head):
                seen[end].add((tail, head, len(tails)))
    return seen


def copies(graph, tail):
    return sum(1 / len(graph.tails[head]) for head in graph.heads[tail])


def hops(graph):
    """The longest way to any node. Also fails on a cycle, or on a node that nobody feeds."""

    @cache
    def longest(node):
        return 0 if node == "s" else 1 + max(map(longest, graph.tails[node]))

    return max(map(longest, graph.tails))


def changed_by(graph, action, *arguments, **options):
    """The nodes whose links an action changes. The graph must name them all."""
    before = links(graph)
    graph.take_changed()
    action(*arguments, **options)
    changed = {node for node, now in links(graph).items() if now != before.get(node)}
    assert changed <= graph.take_changed()
    return changed


def check(graph):
    for node, tails in graph.tails.items():
        assert node == "s" or tails == ("s",) or len(set(tails)) == 2
        assert all(node in graph.heads[tail] for tail in tails)
    assert all(tail in graph.tails[head] for tail, heads in graph.heads.items() for head in heads)
    hops(graph)


def grown(count, relay_share, rng):
    graph = Graph("s")
    for number in range(count):
        graph.join(f"n{number}", relays=rng.random() < relay_share)
    return graph


def test_the_source_sends_three_copies_to_48_relays():
    graph = grown(48, 1, random.Random(0))
    assert copies(graph, "s") == 3 and hops(graph) == 3
    assert max(copies(graph, relay) for relay in graph.heads) == 4
    assert sum(len(tails) == 2 for tails in graph.tails.values()) == 45


@pytest.mark.parametrize("relay_share", [1, 0.4])
@pytest.mark.slow
def test_1000_replicas_with_a_tenth_off_are_within_8_hops(relay_share):
    rng = random.Random(1)
    graph = grown(1000, relay_share, rng)
    off = [f"n{number}" for number in [0, 1, 2, *rng.sample(range(3, 1000), 97)]]
    for node in off:
        graph.leave(node)
    graph.even_out(10_000)
    check(graph)
    assert len(graph.tails) == 901 and hops(graph) <= 8
    assert copies(graph, "s") <= 3 and max(copies(graph, relay) for relay in graph.heads) <= 4

    def join_and_settle(node):
        graph.join(node, relays=rng.random() < relay_share)
        graph.even_out(10_000)

    assert max(len(changed_by(graph, join_and_settle, node)) for node in off[:40]) <= 10


@pytest.mark.slow
def test_the_largest_fleet_is_within_7_hops():
    for relay_share in (1, 0.3):
        graph = grown(2000, relay_share, random.Random(2))
        check(graph)
        assert hops(graph) <= 7


def test_leaves_that_came_first_move_to_relays_a_few_at_a_time():
    graph = grown(60, 0, random.Random(0))
    assert copies(graph, "s") == 60
    for number in range(20):
        assert len(changed_by(graph, graph.join, f"r{number}", relays=True)) <= 10
    graph.even_out(1000)
    assert copies(graph, "s") == 3 and max(copies(graph, relay) for relay in graph.heads) <= 4


def test_too_few_relays_share_the_load_evenly():
    graph = grown(100, 0, random.Random(0))
    for number in range(3):
        graph.join(f"r{number}", relays=True)
    graph.even_out(1000)
    loads = [copies(graph, tail) for tail in graph.heads]
    assert max(loads) - min(loads) <= 1.5


@pytest.mark.parametrize("relays", [True, False])
def test_a_node_that_reaches_no_relay_gets_the_source_and_later_leaves_it(relays):
    graph = grown(30, 1, random.Random(0))
    graph.join("walled", relays=relays)
    unreachable = graph.tails["walled"]
    for tail in unreachable:
        graph.avoid(tail, "walled")
    graph.even_out(100)
    assert "s" in graph.tails["walled"] and not set(unreachable) & set(graph.tails["walled"])
    for tail in unreachable:
        graph.allow(tail, "walled")
    graph.even_out(100)
    assert copies(graph, "s") == 3


@pytest.mark.parametrize("seed", range(12))
def test_any_history_leaves_every_node_fed(seed):
    rng, graph, avoided = random.Random(seed), Graph("s"), set()
    relay_share = rng.choice([0.1, 0.5, 1])
    for _ in range(200):
        node, draw = f"n{rng.randrange(40)}", rng.random()
        if node not in graph:
            joined = changed_by(graph, graph.join, node, relays=rng.random() < relay_share)
            assert len(joined) <= 10
        elif draw < 0.4:
            changed_by(graph, graph.leave, node)
        elif draw < 0.7 and (tail := rng.choice(graph.tails[node])) != "s":
            avoided.add((tail, node))
            changed_by(graph, graph.avoid, tail, node)
        elif draw < 0.8 and avoided:
            avoided.remove(pair := rng.choice(sorted(avoided)))
            changed_by(graph, graph.allow, *pair)
        else:
            changed_by(graph, graph.even_out, 5)
        check(graph)
        assert not any(tail in graph.tails.get(head, ()) for tail, head in avoided)
