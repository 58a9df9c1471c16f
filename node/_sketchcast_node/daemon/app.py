"""The node daemon: its routes, and its start."""

import asyncio
from functools import partial
from pathlib import Path

from aiohttp import web

from _sketchcast_node.config import NodeConfig
from _sketchcast_node.daemon import resources, status
from _sketchcast_node.daemon.files import BYTES, file_routes
from _sketchcast_node.daemon.node import Node, log
from _sketchcast_node.daemon.peers import PEER_PATH, refusal
from _sketchcast_node.protocol.rest import (
    Activity,
    CacheSwitch,
    Files,
    NodeStatus,
    PlanStatus,
)
from _sketchcast_node.store.folder import DataFolder
from _sketchcast_node.web.api import HttpError, Route, build_app, read_model
from _sketchcast_node.web.server import Endpoint, serve
from _sketchcast_node.web.standard import with_standard_routes


async def run_node(data: Path, name: str | None, endpoint: Endpoint) -> None:
    resources.allow_many_open_files()
    resources.use_one_heap()
    folder = DataFolder(data)
    async with endpoint.client() as client:
        node = Node(folder, name, client)
        await node.resume()
        families = partial(status.metric_families, node)
        routes = with_standard_routes("sketchcast node", _routes(node), families)
        app = build_app(routes, endpoint.token, lambda: f"node {node.name or 'without a name'}")
        await serve(app, endpoint, node.run)


def _routes(node: Node) -> list[Route]:
    async def get_status(_: web.Request) -> NodeStatus:
        return status.node_status(node)

    async def get_plan(_: web.Request) -> PlanStatus:
        if not (node.session and node.session.plan):
            raise HttpError(503, "this node has no plan yet")
        return PlanStatus(**dict(node.session.plan), trace=node.session.trace)

    async def get_files(_: web.Request) -> Files:
        return Files(files=status.file_statuses(node.session))

    async def put_cache(request: web.Request) -> CacheSwitch:
        switch = await read_model(request, CacheSwitch)
        await asyncio.to_thread(node.folder.update, cache_enabled=switch.enabled)
        log.info("cache switched %s", "on" if switch.enabled else "off")
        if node.session:
            node.session.tick([])
        return switch

    async def get_activity(_: web.Request) -> Activity:
        return status.activity(node)

    async def put_config(request: web.Request) -> NodeStatus:
        await asyncio.shield(node.configure(await read_model(request, NodeConfig)))
        return status.node_status(node)

    async def peer(request: web.Request) -> web.StreamResponse:
        if node.session is None:
            return refusal(503, "it has not been seeded yet")
        return await node.session.peers.accept(request)

    return [
        Route("GET", "/v1/status", get_status, "The node, its links and its files", NodeStatus),
        Route("GET", "/v1/plan", get_plan, "The node's share of the plan", PlanStatus),
        Route("GET", "/v1/files", get_files, "The files that the node knows of", Files),
        *file_routes(node),
        Route(
            "PUT", "/v1/cache", put_cache, "Switch the cache off or on", CacheSwitch, CacheSwitch
        ),
        Route("GET", "/internal/activity", get_activity, "", Activity),
        Route("PUT", "/internal/config", put_config, "", NodeStatus, NodeConfig),
        Route("GET", PEER_PATH, peer, "", BYTES),
    ]
