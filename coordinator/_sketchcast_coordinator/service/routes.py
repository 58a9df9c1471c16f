"""The coordinator's own routes and metrics."""

import asyncio
from collections import Counter
from collections.abc import Iterable, Iterator

from aiohttp import web

from _sketchcast_coordinator.service.choices import Choices
from _sketchcast_coordinator.service.cluster import Cluster
from _sketchcast_coordinator.service.models import ClusterStatus, NodeSummary, Startup
from _sketchcast_coordinator.topology.reading import parse_topology
from _sketchcast_coordinator.topology.writing import dump_topology
from _sketchcast_node.protocol.rest import Files
from _sketchcast_node.web.api import Route, read_body
from _sketchcast_node.web.standard import Family

_YAML = "application/yaml"


def cluster_routes(cluster: Cluster) -> list[Route]:
    async def get_status(_: web.Request) -> ClusterStatus:
        await cluster.refresh()
        return cluster.status()

    async def get_files(_: web.Request) -> Files:
        return Files(files=(await cluster.detail(cluster.source))[0].files)

    async def get_topology(_: web.Request) -> web.Response:
        return web.Response(text=dump_topology(cluster.topology), content_type=_YAML)

    async def put_topology(request: web.Request) -> ClusterStatus:
        given = cluster.changeable_choices().given
        topology = await asyncio.to_thread(parse_topology, await read_body(request), "topology")
        await asyncio.shield(cluster.choose(Choices(given, topology)))
        return cluster.status()

    async def get_startup(_: web.Request) -> Startup:
        source = cluster.statuses.get(cluster.source)
        iteration = source.iteration if source else 0
        return Startup(ready=cluster.is_ready, states=cluster.states(), iteration=iteration)

    async def get_activity(request: web.Request) -> web.Response:
        return web.json_response(await cluster.ask_source(request.raw_path))

    return [
        Route("GET", "/v1/status", get_status, "The nodes, the plan and the files", ClusterStatus),
        Route("GET", "/v1/files", get_files, "The files at the source", Files),
        Route("GET", "/v1/topology", get_topology, "The topology in force", _YAML),
        Route("PUT", "/v1/topology", put_topology, "Seed another topology", ClusterStatus, _YAML),
        Route("GET", "/internal/startup", get_startup, "", Startup),
        Route("GET", "/internal/activity", get_activity, "", "application/json"),
    ]


def metric_families(cluster: Cluster) -> Iterator[Family]:
    status = cluster.status()
    nodes = [({"node": name}, node) for name, node in status.nodes.items()]
    terminals = [(labels, node) for labels, node in nodes if node.role == "terminal"]
    yield "ready", "gauge", "1 when every node is ready.", [({}, status.ready)]
    yield "current", "gauge", "1 when `status --check` would pass.", [({}, status.current)]
    ready = [(k, node.state == "ready") for k, node in nodes]
    yield "node_ready", "gauge", "1 when the node has a plan and all its links.", ready
    seen = [(k, node.last_seen or 0) for k, node in nodes]
    yield "node_last_seen_timestamp_seconds", "gauge", "When it was last connected, or 0.", seen
    failing = [(k, sum(bool(file.error) for file in node.files)) for k, node in nodes]
    yield "node_failing_files", "gauge", "Names with an error, also one of `--run`.", failing
    versions = [(k, sum(node.behind.values())) for k, node in terminals]
    yield "node_behind_versions", "gauge", "The versions that the terminal lacks.", versions
    seconds = [(k, node.behind_seconds) for k, node in terminals]
    yield "node_behind_seconds", "gauge", "The age of the oldest version that it lacks.", seconds
    costs, savings = _costs(node for _, node in terminals)
    yield "update_bytes", "gauge", "What the newest version cost all terminals, by way.", costs
    yield "saved_bytes", "gauge", "The sizes of their copies less that cost.", savings
    if status.plan:
        yield "plan_cost", "gauge", "The paper's cost of the plan.", [({}, status.plan.cost)]


def _costs(terminals: Iterable[NodeSummary]) -> Iterator[list[tuple[dict[str, str], float]]]:
    """The samples of the bytes used, and of those saved. Joined nodes have no metrics to scrape."""
    used, saved = Counter[tuple[str, str]](), Counter[tuple[str, str]]()
    for file in (file for node in terminals for file in node.files if file.state == "current"):
        if file.way and file.size is not None and file.bytes is not None:
            used[file.name, file.way] += file.bytes
            saved[file.name, file.way] += file.size - file.bytes
    for sums in (used, saved):
        yield [({"file": name, "way": way}, count) for (name, way), count in sums.items()]
