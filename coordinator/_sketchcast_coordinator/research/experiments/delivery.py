"""The planned cost of each round beside the cost of the bytes that real daemons send in it."""

import random
import tempfile
import time
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click

from _sketchcast_coordinator.client.api import Api
from _sketchcast_coordinator.client.progress import Progress
from _sketchcast_coordinator.client.publishing import Publisher
from _sketchcast_coordinator.local.cluster import running
from _sketchcast_coordinator.local.ports import free_port
from _sketchcast_coordinator.research.planning.cost import cache_cost, link_cost, sketch_cost
from _sketchcast_coordinator.topology.model import Arc, Topology
from _sketchcast_coordinator.topology.reading import load_topology
from _sketchcast_node.coding.layout import BLOCK_BYTES
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.schema import Scheme
from _sketchcast_node.web.token import new_token

NETWORK = "cdn"
LOST_CACHE = "5"
SCHEMES: tuple[Scheme, ...] = ("paper", "passthrough")
_NAME = "frame"
_PATIENCE_SECONDS = 30


@dataclass(frozen=True)
class Cost:
    links: float  # the paper's ρ_C
    storage: float  # the paper's ρ_S

    @property
    def total(self) -> float:
        return self.links + self.storage

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.links + other.links, self.storage + other.storage)


@dataclass(frozen=True)
class Round:
    number: int
    planned: Cost
    measured: Cost
    sent: Mapping[Arc, int]  # bytes at the socket, both ways, with headers
    forms: Mapping[Arc, str]  # "whole" or "sketch"


@dataclass(frozen=True)
class Delivery:
    scheme: Scheme
    size: int  # of the file, in bytes
    changed_blocks: int  # the paper's ε
    plan_cost: float  # the daemons' own Ψ*, in which no cache is lost
    lost_after: int  # the last round with all caches
    rounds: tuple[Round, ...]

    @property
    def planned(self) -> Cost:
        return sum((round_.planned for round_ in self.rounds), Cost(0, 0))

    @property
    def measured(self) -> Cost:
        return sum((round_.measured for round_ in self.rounds), Cost(0, 0))

    @property
    def sent(self) -> int:
        return sum(sum(round_.sent.values()) for round_ in self.rounds)

    def links_changed_by_loss(self) -> list[Arc]:
        """Those that, at any time after the loss, differ in form from the round before it."""
        before, *after = self.rounds[self.lost_after - 1 :]
        return [a for a, form in before.forms.items() if any(r.forms[a] != form for r in after)]


def deliver(scheme: Scheme, rounds: int, blocks: int) -> Delivery:
    """Publish a version per round and verify every copy. Half-way, a relay loses its cache.

    The daemons are forked, so call this from the main thread.
    """
    topology = replace(load_topology(NETWORK), scheme=scheme, rounds=rounds)
    size, changed = blocks * BLOCK_BYTES, int(blocks * topology.change)
    lost_after, token, done = rounds // 2, new_token(), []
    with (
        tempfile.TemporaryDirectory(prefix="sketchcast-experiments-") as folder,
        running(topology, Path(folder, "cluster"), free_port(), token) as cluster,
    ):
        cluster.wait_until_ready(lambda line: click.echo(line, err=True))
        status = cluster.api.request("GET", "/v1/status")
        plan = status["plan"]
        if LOST_CACHE not in plan["caches"]:
            raise SketchcastError(f"the plan has no cache at node {LOST_CACHE} to take away")
        path = Path(folder, _NAME)
        publisher = Publisher(cluster.api, path, _NAME, budget=f"{100 * topology.change:g}%")
        caches: set[str] = set()
        with Progress(f"scheme {scheme}") as progress:
            for number, frame in enumerate(frames(blocks, changed, rounds), 1):
                progress.show(f"round {number} of {rounds}", (number - 1) / rounds)
                if number == lost_after + 1:
                    relay = Api(status["nodes"][LOST_CACHE]["url"], token)
                    _take_cache_away(relay, cluster.data / LOST_CACHE)
                    caches.remove(LOST_CACHE)
                # As in the paper, a round pays for what was kept from the round before.
                stored = {node: _cache_bytes(cluster.data / node) for node in topology.nodes[1:]}
                path.write_bytes(frame)
                answer = publisher.publish()
                assert answer
                verify(cluster.data, topology.terminals, frame, number)
                sent = _by_arc(answer["links"], "bytes")
                planned = planned_cost(topology, _by_arc(plan["links"], "rate"), caches)
                measured = measured_cost(topology, size, sent, stored)
                done.append(
                    Round(number, planned, measured, sent, _by_arc(answer["links"], "form"))
                )
                if number == 1:
                    caches.update(plan["caches"])
    return Delivery(scheme, size, changed, plan["cost"], lost_after, tuple(done))


def frames(blocks: int, changed: int, count: int) -> Iterator[bytes]:
    """Random versions. Each rewrites `changed` whole blocks, the most that the paper allows."""
    rng = random.Random(0)
    frame = bytearray(rng.randbytes(blocks * BLOCK_BYTES))
    for _ in range(count):
        yield bytes(frame)
        for block in rng.sample(range(blocks), changed):
            frame[block * BLOCK_BYTES : (block + 1) * BLOCK_BYTES] = rng.randbytes(BLOCK_BYTES)


def verify(data: Path, terminals: Collection[str], frame: bytes, number: int) -> None:
    for terminal in terminals:
        if (data / terminal / "files" / _NAME).read_bytes() != frame:
            raise SketchcastError(f"the copy at {terminal} differs from version {number}")


def planned_cost(topology: Topology, rates: Mapping[Arc, float], caches: Collection[str]) -> Cost:
    """The paper's ρ* for a round in which these nodes hold the round before."""
    links = sum(
        sketch_cost(topology, link)
        if link.head in caches
        else link_cost(link, rates[link.tail, link.head])
        for link in topology.links
    )
    outputs = {n: sum(rate for (tail, _), rate in rates.items() if tail == n) for n in caches}
    return Cost(links, sum(cache_cost(topology, node, outputs[node]) for node in sorted(caches)))


def measured_cost(
    topology: Topology, size: int, sent: Mapping[Arc, int], stored: Mapping[str, int]
) -> Cost:
    """The same cost functions on bytes, where the `size` of the file stands for the rate B."""
    scale = topology.rate / size
    return Cost(
        sum(link_cost(link, scale * sent[link.tail, link.head]) for link in topology.links),
        sum(cache_cost(topology, node, scale * count) for node, count in stored.items()),
    )


def _take_cache_away(relay: Api, folder: Path) -> None:
    """The relay answers before it has removed the file."""
    relay.request("PUT", "/v1/cache", b'{"enabled": false}')
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while _cache_bytes(folder):
        if time.monotonic() > deadline:
            raise SketchcastError(f"node {LOST_CACHE} kept a cache that was switched off")
        time.sleep(0.02)


def _cache_bytes(folder: Path) -> int:
    """A terminal has no such file: its copy is its cache, and is free in the paper too."""
    try:
        return (folder / "cache" / _NAME).stat().st_size
    except FileNotFoundError:
        return 0


def _by_arc(links: list[dict[str, Any]], key: str) -> dict[Arc, Any]:
    return {(link["from"], link["to"]): link[key] for link in links}
