"""The coordinator daemon: its routes, and its start."""

import asyncio
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

from aiohttp import web

from _sketchcast_coordinator.service.choices import Choices
from _sketchcast_coordinator.service.cluster import Cluster
from _sketchcast_coordinator.service.dashboard.routes import dashboard_routes
from _sketchcast_coordinator.service.forwarding import forwarding_routes
from _sketchcast_coordinator.service.models import ClusterStatus, Startup
from _sketchcast_coordinator.topology.model import Topology
from _sketchcast_coordinator.topology.reading import parse_topology
from _sketchcast_coordinator.topology.writing import dump_topology
from _sketchcast_node.daemon.resources import allow_many_open_files
from _sketchcast_node.disk.lock import lock_folder
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.planning.view import Method
from _sketchcast_node.protocol.rest import Files
from _sketchcast_node.web.api import Route, build_app
from _sketchcast_node.web.server import Endpoint, serve
from _sketchcast_node.web.standard import Family, with_standard_routes

_YAML = "application/yaml"

# The nodes' URLs: fixed, or else looked up anew by a function, if someone starts nodes on demand.
Addresses = dict[str, str] | Callable[[], Mapping[str, str]]


async def run_coordinator(
    topology: Topology,
    addresses: Addresses,
    data: Path,
    method: Method,
    seed: int,
    endpoint: Endpoint,
) -> None:
    _check_addresses(topology, addresses)
    allow_many_open_files()
    lock_folder(data)
    find = addresses if callable(addresses) else addresses.copy
    async with endpoint.client() as client:
        cluster = Cluster(Choices.load(data, topology), data, find, method, seed, client)
        routes = [*_routes(cluster, addresses), *dashboard_routes(cluster, endpoint.token)]
        routes = with_standard_routes("sketchcast coordinator", routes, partial(_metrics, cluster))
        app = build_app(routes, endpoint.token, lambda: "the coordinator")
        await serve(app, endpoint, cluster.run)


def _check_addresses(topology: Topology, addresses: Addresses) -> None:
    if not callable(addresses) and (missing := [n for n in topology.nodes if n not in addresses]):
        raise SketchcastError(
            f"no address for {', '.join(missing)}; start the coordinator with --node NAME=URL"
            " for each node"
        )


def _routes(cluster: Cluster, addresses: Addresses) -> list[Route]:
    async def get_status(_: web.Request) -> ClusterStatus:
        await cluster.poll()
        return cluster.status()

    async def get_files(_: web.Request) -> Files:
        return Files.model_validate(await cluster.ask(cluster.topology.source, "GET", "/v1/files"))

    async def get_topology(_: web.Request) -> web.Response:
        return web.Response(text=dump_topology(cluster.topology), content_type=_YAML)

    async def put_topology(request: web.Request) -> ClusterStatus:
        topology = await asyncio.to_thread(parse_topology, await request.read(), "topology")
        _check_addresses(topology, addresses)
        await asyncio.shield(cluster.choose(Choices(cluster.choices.given, topology)))
        return cluster.status()

    async def get_startup(_: web.Request) -> Startup:
        return cluster.startup()

    async def get_activity(_: web.Request) -> web.Response:
        source = cluster.topology.source
        return web.json_response(await cluster.ask(source, "GET", "/internal/activity"))

    return [
        Route("GET", "/v1/status", get_status, "The nodes, the plan and the files", ClusterStatus),
        Route("GET", "/v1/files", get_files, "The files at the source", Files),
        *forwarding_routes(cluster),
        Route("GET", "/v1/topology", get_topology, "The topology in force", _YAML),
        Route("PUT", "/v1/topology", put_topology, "Seed another topology", ClusterStatus, _YAML),
        Route("GET", "/internal/startup", get_startup, "", Startup),
        Route("GET", "/internal/activity", get_activity, "", "application/json"),
    ]


def _metrics(cluster: Cluster) -> Iterator[Family]:
    status = cluster.status()
    ready = [({"node": name}, float(node.state == "ready")) for name, node in status.nodes.items()]
    yield "ready", "gauge", "1 when every node is ready.", [({}, status.ready)]
    yield "node_ready", "gauge", "1 when the node has a plan and all its links.", ready
    if status.plan:
        yield "plan_cost", "gauge", "The paper's cost of the plan.", [({}, status.plan.cost)]
