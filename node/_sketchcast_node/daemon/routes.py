"""A node's routes, other than those of its files."""

from aiohttp import web

from _sketchcast_node.daemon import status
from _sketchcast_node.daemon.control import serve_control
from _sketchcast_node.daemon.files import BYTES
from _sketchcast_node.daemon.node import Node
from _sketchcast_node.daemon.peers import PEER_PATH
from _sketchcast_node.protocol.control import CONTROL_PATH, socket_options
from _sketchcast_node.protocol.rest import Activity, CacheSwitch, Files, NodeStatus, PlanStatus
from _sketchcast_node.web.api import HttpError, Route, read_model


def node_routes(node: Node) -> list[Route]:
    async def get_status(_: web.Request) -> NodeStatus:
        return status.node_status(node)

    async def get_plan(_: web.Request) -> PlanStatus:
        if plan := status.plan_status(node):
            return plan
        raise HttpError(503, "this node has no plan yet")

    async def get_files(_: web.Request) -> Files:
        return Files(files=status.file_statuses(node))

    async def put_cache(request: web.Request) -> CacheSwitch:
        switch = await read_model(request, CacheSwitch)
        await node.switch_cache(switch.enabled)
        return switch

    async def get_activity(request: web.Request) -> Activity:
        return status.activity(node, request.query.get("name"))

    async def control(request: web.Request) -> web.StreamResponse:
        socket = web.WebSocketResponse(**socket_options())
        await socket.prepare(request)
        await serve_control(node, socket)
        return socket

    async def refuse_old_coordinator(_: web.Request) -> NodeStatus:
        raise HttpError(426, "the coordinator runs an older release; upgrade sketchcast there")

    return [
        Route("GET", "/v1/status", get_status, "The node, its links and its files", NodeStatus),
        Route("GET", "/v1/plan", get_plan, "The node's share of the plan", PlanStatus),
        Route("GET", "/v1/files", get_files, "The files that the node knows of", Files),
        Route(
            "PUT", "/v1/cache", put_cache, "Switch the cache off or on", CacheSwitch, CacheSwitch
        ),
        Route("GET", "/internal/activity", get_activity, "", Activity),
        Route("GET", CONTROL_PATH, control, "", BYTES),
        Route("PUT", "/internal/config", refuse_old_coordinator, "", NodeStatus),
        Route("GET", PEER_PATH, node.peers.accept, "", BYTES),
    ]
