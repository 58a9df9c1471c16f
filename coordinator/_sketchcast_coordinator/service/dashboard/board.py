"""What the page shows, made from what the nodes have told the coordinator.

Only the source is asked for more. Its answer is shared, so many open pages cost no more than one.
"""

import asyncio
import time
from contextlib import suppress
from typing import get_args

from _sketchcast_coordinator.service.cluster import Cluster
from _sketchcast_coordinator.service.dashboard.drawing import draw, drawing_id
from _sketchcast_coordinator.service.dashboard.history import History
from _sketchcast_coordinator.service.dashboard.models import (
    CachingChoice,
    Drawing,
    LinkState,
    NodeState,
    State,
    Totals,
)
from _sketchcast_coordinator.service.models import PlanSummary
from _sketchcast_coordinator.topology.model import Caching, Topology
from _sketchcast_node.protocol.rest import Activity, Progress
from _sketchcast_node.web.api import HttpError

_QUIET = Activity(under_way=[], published=[], trace=())
_FRESH_SECONDS = 0.4
_FRESH_SECONDS_PER_LINK = 0.02  # the source's answer grows with the network


class Board:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self.history = History()
        self._drawing: Drawing | None = None
        self._activity = _QUIET
        self._asked_under: Topology | None = None
        self._fresh_until = 0.0
        self._asking, self._laying_out = asyncio.Lock(), asyncio.Lock()

    async def drawing(self) -> Drawing:
        async with self._laying_out:
            topology = self._cluster.topology
            if self._drawing is None or self._drawing.id != drawing_id(topology):
                self._drawing = await asyncio.to_thread(draw, topology)
            return self._drawing

    async def state(self) -> State:
        self._cluster.watch_traffic()
        await self._ask_source()
        topology, choices = self._cluster.topology, self._cluster.choices
        status = self._cluster.status()
        activity = self._activity if self._asked_under is topology else _QUIET
        given = _scenario(choices.seeded or choices.given) if choices else "peer"
        caches = set(topology.caches)
        return State(
            drawing=drawing_id(topology),
            name=status.name,
            now=time.time(),
            is_fleet=choices is None,
            ready=status.ready,
            scheme=status.scheme,
            caching=(choices and choices.caching) or given,
            offers_given=given == "given",
            nodes=[
                NodeState(name=name, has_storage=name in caches, **dict(node))
                for name, node in status.nodes.items()
            ],
            links=self._links(),
            files=[*status.files, *self._cluster.removed()],
            plan=_totals(status.plan) if status.plan else None,
            trace=activity.trace,
            under_way=self._under_way(activity),
            delivered=self.history.summaries(topology if choices else None, status.plan),
        )

    async def _ask_source(self) -> None:
        async with self._asking:
            topology = self._cluster.topology
            if self._asked_under is topology and time.monotonic() < self._fresh_until:
                return
            # While the source is away, its last trace still stands.
            trace = self._activity.trace if self._asked_under is topology else ()
            activity = Activity(under_way=[], published=[], trace=trace)
            if topology.source in self._cluster.statuses:
                with suppress(HttpError):
                    answer = await self._cluster.ask_source("/internal/activity")
                    activity = Activity.model_validate(answer)
            self.history.merge(activity.published)
            self._activity, self._asked_under = activity, topology
            fresh = max(_FRESH_SECONDS, _FRESH_SECONDS_PER_LINK * len(topology.links))
            self._fresh_until = time.monotonic() + fresh

    def _under_way(self, activity: Activity) -> list[Progress]:
        """Without the terminals that are off, for which a version would be under way for ever."""
        found = []
        for each in activity.under_way:
            percents = {t: n for t, n in each.terminals.items() if self._cluster.is_connected(t)}
            if min(percents.values(), default=100) < 100:
                found.append(each.model_copy(update={"terminals": percents}))
        return found

    def _links(self) -> list[LinkState]:
        cluster = self._cluster
        shares = {(n, link.to): link for n, plan in cluster.plans.items() for link in plan.links}
        ends = {
            (node, link.head if link.tail == node else link.tail): link
            for node, status in cluster.statuses.items()
            for link in status.links
        }
        states = []
        for link in cluster.topology.links:
            share = shares.get((link.tail, link.head))
            tail, head = ends.get((link.tail, link.head)), ends.get((link.head, link.tail))
            states.append(
                LinkState(
                    tail=link.tail,
                    head=link.head,
                    capacity=link.capacity,
                    rate=share.rate if share else None,
                    stripes=share.stripes if share else None,
                    connected=bool(tail and head and tail.connected and head.connected),
                    traffic=tail.sent + tail.received if tail else 0,
                )
            )
        return states


def _scenario(topology: Topology) -> CachingChoice:
    """Which of the paper's scenarios the topology's own caches amount to, if any."""
    scenarios: tuple[Caching, ...] = get_args(Caching)
    for caching in scenarios:
        if set(topology.with_caching(caching).caches) == set(topology.caches):
            return caching
    return "given"


def _totals(plan: PlanSummary) -> Totals:
    return Totals(cost=plan.cost, iterations=plan.iterations, converged=plan.converged, g=plan.g)
