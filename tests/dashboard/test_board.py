import asyncio
from dataclasses import replace
from types import SimpleNamespace

import pytest

from _sketchcast_coordinator.service.choices import Choices
from _sketchcast_coordinator.service.cluster import Cluster
from _sketchcast_coordinator.service.dashboard import board
from _sketchcast_coordinator.service.seeding import TopologySeeder
from _sketchcast_coordinator.topology.reading import load_topology
from _sketchcast_node.protocol.rest import NodeStatus


class AskedCluster(Cluster):
    """Notes the requests that would go to the source."""

    def __init__(self, topology, folder):
        seeder = TopologySeeder(Choices(topology), folder, dict, "proximal", 0)
        super().__init__(seeder, folder, None)
        self.statuses = {topology.source: NodeStatus(name=topology.source, pid=1)}
        self.asked = []

    async def ask_source(self, path):
        self.asked.append(path)
        await asyncio.sleep(0)
        return {"under_way": [], "published": [], "trace": [[5, 9.0]]}


async def test_many_pages_cost_one_request_to_the_source(tmp_path, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 0, time=lambda: 0)
    monkeypatch.setattr(board, "time", clock)
    cluster = AskedCluster(load_topology("cdn"), tmp_path)
    shared = board.Board(cluster)
    states = await asyncio.gather(*(shared.state() for _ in range(20)))
    assert cluster.asked == ["/internal/activity"]
    assert {state.trace for state in states} == {((5, 9.0),)}

    clock.monotonic = lambda: 1
    await shared.state()
    assert len(cluster.asked) == 2


@pytest.mark.parametrize(
    ("caches", "caching"),
    [((), "none"), (("5", "6"), "edge"), (("t2", "t1"), "peer"), (("5", "t1"), "given")],
)
async def test_the_topologys_own_caches_are_named_as_a_scenario(tmp_path, caches, caching):
    cluster = AskedCluster(replace(load_topology("cdn"), caches=caches), tmp_path)
    state = await board.Board(cluster).state()
    assert (state.caching, state.offers_given) == (caching, caching == "given")
