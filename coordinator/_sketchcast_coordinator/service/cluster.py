"""The coordinator's view of the nodes. It seeds those that lack their configuration, and listens.

It decides no rate, cache or coefficient, and the nodes go on without it.
"""

import asyncio
import json
import logging
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import aiohttp

from _sketchcast_coordinator.service.choices import Choices
from _sketchcast_coordinator.service.models import (
    ClusterStatus,
    NodeSummary,
    PlannedLink,
    PlanSummary,
    Readiness,
    Startup,
)
from _sketchcast_coordinator.service.seeding import node_configs
from _sketchcast_node.config import NodeConfig
from _sketchcast_node.errors import describe
from _sketchcast_node.planning.view import Method
from _sketchcast_node.protocol.rest import NodeStatus, PlanStatus
from _sketchcast_node.web.api import HttpError

log = logging.getLogger("sketchcast")

_POLL_SECONDS = 2.0  # a node that takes longer counts as unreachable


class Cluster:
    def __init__(
        self,
        choices: Choices,
        folder: Path,
        find_addresses: Callable[[], Mapping[str, str]],
        method: Method,
        seed: int,
        client: aiohttp.ClientSession,
    ) -> None:
        self._folder, self._find_addresses, self.client = folder, find_addresses, client
        self._method, self._seed = method, seed
        self.addresses = find_addresses()
        self.statuses: dict[str, NodeStatus] = {}  # of the seeded nodes that answered last time
        self._errors: dict[str, HttpError] = {}
        self._seeding = asyncio.Lock()
        self._adopt(choices)

    async def choose(self, choices: Choices) -> None:
        """Store the choices, and seed the topology that follows from them."""
        async with self._seeding:
            await asyncio.to_thread(choices.save, self._folder)
            self._adopt(choices)
            log.info("topology changed to %s", self.topology.name)
        await self.poll()

    async def run(self) -> None:
        was_ready = False
        while True:
            if (addresses := self._find_addresses()) != self.addresses:
                self.addresses = addresses
                self._configure()
            await self.poll()
            if self.is_ready and not was_ready:
                log.info("all %d nodes are ready", len(self.topology.nodes))
            was_ready = self.is_ready
            await asyncio.sleep(max(1 if was_ready else 0.2, 0.025 * len(self.topology.nodes)))

    async def poll(self) -> None:
        await asyncio.gather(*map(self._poll, self.topology.nodes))

    async def ask(self, node: str, method: str, path: str, body: str | None = None) -> Any:
        """One small request to a node. Raises HttpError."""
        url = self.url_of(node)
        timeout = aiohttp.ClientTimeout(total=_POLL_SECONDS if method == "GET" else 30)
        try:
            async with self.client.request(method, url + path, data=body, timeout=timeout) as reply:
                answer = json.loads(await reply.read())
                if reply.status != 200:
                    cause = "it has another token" if reply.status == 401 else answer["error"]
                    status = 502 if reply.status == 401 else reply.status
                    raise HttpError(status, f"node {node} at {url} refuses: {cause}")
                return answer
        except (aiohttp.ClientError, OSError) as error:
            raise HttpError(503, f"cannot reach node {node} at {url}: {describe(error)}") from error
        except (ValueError, KeyError, TypeError) as error:
            raise HttpError(502, f"{url} does not answer as a sketchcast node") from error

    def url_of(self, node: str) -> str:
        if node not in self.topology.nodes:
            raise HttpError(404, f"the topology has no node {node[:200]!r}")
        if node not in self.addresses:
            raise HttpError(503, f"node {node} has no address yet")
        return self.addresses[node].rstrip("/")

    @property
    def is_ready(self) -> bool:
        return all(self._state(node) == "ready" for node in self.topology.nodes)

    def startup(self) -> Startup:
        return Startup(
            ready=self.is_ready,
            states={node: self._state(node) for node in self.topology.nodes},
            iteration=max((status.iteration for status in self.statuses.values()), default=0),
        )

    def status(self) -> ClusterStatus:
        source = self.statuses.get(self.topology.source)
        return ClusterStatus(
            name=self.topology.name,
            pid=os.getpid(),
            scheme=self.topology.scheme,
            ready=self.is_ready,
            nodes={node: self._summary(node) for node in self.topology.nodes},
            plan=self._plan(),
            files=source.files if source else [],
        )

    def _adopt(self, choices: Choices) -> None:
        self.choices, self.topology = choices, choices.topology
        self._configure()

    def _configure(self) -> None:
        self._configs = node_configs(self.topology, self.addresses, self._method, self._seed)
        self._digests = {node: config.digest for node, config in self._configs.items()}
        self.statuses, self._errors = {}, {}
        self.plans: dict[str, PlanStatus] = {}

    async def _poll(self, node: str) -> None:
        config = self._configs.get(node)
        try:
            status = NodeStatus.model_validate(await self.ask(node, "GET", "/v1/status"))
            if config and status.seeded != self._digests.get(node):
                status = await self._seed_node(node, config)
            plan = self.plans.get(node)
            if status.delta is not None and plan is None:
                plan = PlanStatus.model_validate(await self.ask(node, "GET", "/v1/plan"))
        except (HttpError, ValueError) as fault:
            error = fault if isinstance(fault, HttpError) else HttpError(502, f"{node}: {fault}")
            if self.statuses.pop(node, None) or (error.status != 503 and node not in self._errors):
                log.warning("%s", error)
            self._errors[node] = error
            return
        if config and config is self._configs.get(node) and status.seeded == self._digests[node]:
            self._errors.pop(node, None)
            self.statuses[node] = status
            if plan:
                self.plans[node] = plan

    async def _seed_node(self, node: str, config: NodeConfig) -> NodeStatus:
        if config is not self._configs.get(node):
            raise HttpError(503, f"node {node} is being seeded anew")
        answer = await self.ask(node, "PUT", "/internal/config", config.model_dump_json())
        return NodeStatus.model_validate(answer)

    def _state(self, node: str) -> Readiness:
        if node in self.statuses:
            return self.statuses[node].state
        error = self._errors.get(node)
        return "unreachable" if error and error.status == 503 else "unseeded"

    def _summary(self, node: str) -> NodeSummary:
        topology, status, plan = self.topology, self.statuses.get(node), self.plans.get(node)
        is_terminal = node in topology.terminals
        return NodeSummary(
            url=self.addresses.get(node),
            role="source" if node == topology.source else "terminal" if is_terminal else "relay",
            state=self._state(node),
            error=str(self._errors[node]) if node in self._errors else None,
            pid=status.pid if status else None,
            kappa=plan.kappa if plan else None,
            delta=plan.delta if plan else None,
            caching=bool(status and status.caching),
            files=status.files if status else [],
        )

    def _plan(self) -> PlanSummary | None:
        if len(self.plans) < len(self.topology.nodes):
            return None
        totals = self.plans[self.topology.source]
        shares = {(n, link.to): link for n, plan in self.plans.items() for link in plan.links}
        return PlanSummary(
            cost=totals.cost,
            rounded_cost=totals.rounded_cost,
            iterations=totals.iterations,
            converged=totals.converged,
            g=totals.g,
            caches=[node for node in self.topology.nodes if self.plans[node].delta],
            links=[
                PlannedLink(
                    tail=link.tail,
                    head=link.head,
                    capacity=link.capacity,
                    rate=shares[link.tail, link.head].rate,
                    stripes=shares[link.tail, link.head].stripes,
                )
                for link in self.topology.links
            ],
        )
