import random

import networkx as nx
import pytest

from _sketchcast_coordinator.topology.flows import Flow, reachable, smallest_cut
from _sketchcast_coordinator.topology.model import Link


@pytest.mark.parametrize("seed", range(20))
def test_flows_and_cuts_agree_with_networkx(seed):
    rng = random.Random(seed)
    graph = nx.relabel_nodes(nx.gnp_random_graph(14, 0.3, seed=seed, directed=True), str)
    for _, _, data in graph.edges(data=True):
        data["capacity"] = rng.randint(1, 40)
    # Tenths do not add up exactly as floats; networkx gets the whole numbers.
    links = [Link(a, b, capacity / 10) for a, b, capacity in graph.edges(data="capacity")]
    expected = {t: nx.maximum_flow_value(graph, "0", t) / 10 for t in ("11", "12", "13")}

    flow = Flow(links, "0")
    assert {t: flow.fill(t) for t in expected} == pytest.approx(expected)
    cut = smallest_cut(links, "0", list(expected))
    assert cut.capacity == pytest.approx(min(expected.values()))
    rest = [(link.tail, link.head) for link in links if link not in cut.links]
    assert cut.terminal not in reachable(rest, ["0"])
