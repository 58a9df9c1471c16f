"""Seeders, which tell the coordinator who the nodes are and what configuration each gets.

`TopologySeeder` reads that from a topology, and `fleet/seeder.py` from a fleet's roster.
"""

import asyncio
import json
import logging
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple, Protocol

from blake3 import blake3

from _sketchcast_coordinator.service.choices import Choices
from _sketchcast_coordinator.topology.advice import advice
from _sketchcast_coordinator.topology.model import Topology
from _sketchcast_node.config import NodeConfig
from _sketchcast_node.disk.files import write_atomically
from _sketchcast_node.disk.formats import read_state
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.planning.view import Method
from _sketchcast_node.schema import Role, Scheme

log = logging.getLogger("sketchcast")

# The nodes' URLs: fixed, or else looked up anew by a function, if someone starts nodes on demand.
NodeUrls = dict[str, str] | Callable[[], Mapping[str, str]]
# Told which nodes came, went or have another configuration. None stands for any of them.
Changed = Callable[[Iterable[str] | None], None]

_IDENTITY_FILE = "identity.json"
_LOOK_UP_SECONDS = 0.25


class Member(NamedTuple):
    role: Role
    url: str | None = None  # where the coordinator dials it; None for a node that dials in
    only: tuple[str, ...] = ()  # patterns of the names that it keeps; all if empty


class Seeder(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def scheme(self) -> Scheme: ...
    @property
    def source(self) -> str: ...
    @property
    def members(self) -> Mapping[str, Member]: ...
    @property
    def topology(self) -> Topology:
        """The present links, for people to look at."""

    def config(self, node: str) -> NodeConfig | None:
        """None while the node cannot be told anything yet."""

    async def run(self, changed: Changed) -> None: ...


class TopologySeeder:
    """Seeds the topology of a file, with the changes that users have made to it since."""

    def __init__(
        self, choices: Choices, folder: Path, addresses: NodeUrls, method: Method, seed: int
    ) -> None:
        self._folder, self._addresses, self._method, self._seed = folder, addresses, method, seed
        self._urls = addresses() if callable(addresses) else addresses
        self._choosing = asyncio.Lock()
        self._check_addresses(choices.given)
        self._network = _identity(folder, choices.topology, method, seed)
        self._adopt(choices)

    def config(self, node: str) -> NodeConfig | None:
        return self._configs.get(node)

    async def run(self, changed: Changed) -> None:
        await self._advise()
        while callable(self._addresses):
            if (urls := self._addresses()) != self._urls:
                self._urls = urls
                self._adopt(self.choices)
                changed(None)
            await asyncio.sleep(_LOOK_UP_SECONDS)

    async def choose(self, choices: Choices) -> None:
        """Store the choices, and take up the topology that follows from them."""
        self._check_addresses(choices.topology)
        async with self._choosing:
            await asyncio.to_thread(choices.save, self._folder)
            self._adopt(choices)
            log.info("topology changed to %s", self.name)
            self._advising = asyncio.create_task(self._advise())

    async def _advise(self) -> None:
        for line in await asyncio.to_thread(advice, self.topology):
            log.warning("%s", line.removeprefix("Warning: "))

    def _check_addresses(self, topology: Topology) -> None:
        missing = [node for node in topology.nodes if node not in self._urls]
        if missing and not callable(self._addresses):
            raise SketchcastError(
                f"no address for {', '.join(missing)}; start the coordinator with --node NAME=URL"
                " for each node"
            )

    def _adopt(self, choices: Choices) -> None:
        self.choices, self.topology = choices, (topology := choices.topology)
        self.name, self.scheme, self.source = topology.name, topology.scheme, topology.source
        roles: dict[str, Role] = dict.fromkeys(topology.terminals, "terminal")
        roles[topology.source] = "source"
        self.members = {
            node: Member(roles.get(node, "relay"), self._urls.get(node)) for node in topology.nodes
        }
        self._configs = node_configs(topology, self._urls, self._network, self._method, self._seed)


def _identity(folder: Path, topology: Topology, method: Method, seed: int) -> str:
    """The cluster's identity, which is fixed at the first start and outlives any topology.

    It is not random, so a coordinator that has lost its folder usually finds it again.
    """
    path = folder / _IDENTITY_FILE
    if path.exists():
        return read_state(path, lambda fields: str(fields["network"]), "delete it and start again")
    views = (topology.view(node, method, seed).model_dump_json() for node in topology.nodes)
    network = blake3("\n".join((topology.scheme, *views)).encode()).hexdigest(8)
    write_atomically(path, json.dumps({"format": 1, "network": network}).encode() + b"\n")
    return network


def node_configs(
    topology: Topology, urls: Mapping[str, str], network: str, method: Method, seed: int
) -> dict[str, NodeConfig]:
    """The configuration of every node whose in-neighbours all have an address."""
    views = {node: topology.view(node, method, seed) for node in topology.nodes}
    delays: dict[str, dict[str, float]] = {node: {} for node in views}
    for link in topology.links:
        delays[link.tail][link.head] = delays[link.head][link.tail] = link.delay
    return {
        node: NodeConfig.for_view(
            view, urls, topology.unit, network=network, scheme=topology.scheme, delays=delays[node]
        )
        for node, view in views.items()
        if all(link.peer in urls for link in view.in_links)
    }
