"""A thousand real delivery machines on the fleet's network, with simulated links and time."""

import random

import pytest

from _sketchcast_coordinator.service.fleet.graph import Graph
from _sketchcast_node.protocol.messages import Answer, Packet
from tests.delivery.promise import read
from tests.delivery.world import World, quick_disk
from tests.integration.harness import rewrite_pages

REPLICAS = [f"n{number}" for number in range(1000)]


class Crowd(World):
    """Runs everything that is due in turn. A random choice for each step would take too long."""

    def log(self, text):
        pass

    def run(self):
        """Returns the longest way that the bytes of a version took."""
        self.transcript.clear()
        is_busy = True
        while is_busy:
            is_busy = False
            for ends in self.queues:
                while self.queues[ends]:
                    self._deliver(ends)
                    is_busy = True
            for name, host in self.hosts.items():
                while host.tasks:
                    self._run(name)
                    self._finish(name)
                    is_busy = True
        hops = {"s": 0}
        for _, sender, receiver, message in self.transcript:
            if isinstance(message, Packet | Answer):
                hops[receiver] = max(hops.get(receiver, 0), hops[sender] + 1)
        return max(hops.values())


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_every_live_one_of_1000_replicas_gets_every_version_within_8_hops():
    rng, graph = random.Random(0), Graph("s")
    for name in REPLICAS:
        graph.join(name, relays=rng.random() < 0.5)
    off = set(rng.sample(REPLICAS, 100))
    for name in sorted(off):
        graph.leave(name)
    graph.even_out(10_000)
    links = {(t, head): 16 // len(tails) for head, tails in graph.tails.items() for t in tails}
    first = rng.randbytes(16 << 12)
    with quick_disk() as root:
        world = Crowd(root, links, REPLICAS, REPLICAS, rng, is_fleet=True)
        world.run()
        for content in (first, rewrite_pages(first, 1)):
            published = world.publish(content, share=0.1, wait="connected")
            assert 1 < world.run() <= 8
            world.tick(1)  # the source of a large fleet looks at its reports only now and then
            standings = {name: "offline" if name in off else "stored" for name in REPLICAS}
            assert published.outcome.terminals == standings
            assert all(read(host.copy) == content for host in world.hosts.values())
