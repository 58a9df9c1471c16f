"""The dashboard's routes. They are no part of the public interface."""

import asyncio
from dataclasses import replace
from functools import partial

from aiohttp import web

from _sketchcast_coordinator.service.cluster import Cluster
from _sketchcast_coordinator.service.dashboard.assets import get_asset
from _sketchcast_coordinator.service.dashboard.board import Board
from _sketchcast_coordinator.service.dashboard.models import Choice, Drawing, Key, NodeDetail, State
from _sketchcast_coordinator.service.forwarding import forward_upload
from _sketchcast_coordinator.service.login import dashboard_key, is_dashboard_key
from _sketchcast_node.protocol.rest import CacheSwitch, Published
from _sketchcast_node.web.api import HttpError, Route, read_model


def dashboard_routes(cluster: Cluster, token: str) -> list[Route]:
    board, choosing = Board(cluster), asyncio.Lock()

    async def post_key(_: web.Request) -> Key:
        """Trade the token for a key, so that the browser never stores the token."""
        return Key(key=dashboard_key(token))

    async def get_drawing(_: web.Request) -> Drawing:
        return await board.drawing()

    async def get_state(_: web.Request) -> State:
        return await board.state()

    async def get_delivery(request: web.Request) -> Published:
        if published := board.history.published.get(request.match_info["id"]):
            return published
        raise HttpError(404, "that version is no longer in the history")

    async def get_node(request: web.Request) -> NodeDetail:
        status, plan = await cluster.detail(request.match_info["name"])
        return NodeDetail(status=status, plan=plan)

    async def put_cache(request: web.Request) -> CacheSwitch:
        switch = await read_model(request, CacheSwitch)
        await cluster.switch_cache(request.match_info["name"], switch.enabled)
        return switch

    async def choose(choice: Choice) -> None:
        async with choosing:
            before = cluster.changeable_choices()
            choices = replace(before, scheme=choice.scheme or before.scheme)
            if caching := choice.caching:
                choices = replace(choices, caching=None if caching == "given" else caching)
            if choices != before:
                await cluster.choose(choices)

    async def put_choice(request: web.Request) -> Choice:
        choice = await read_model(request, Choice)
        await asyncio.shield(choose(choice))
        return choice

    keyed = partial(Route, summary="", also_admits=partial(is_dashboard_key, token))
    return [
        Route("GET", "/", get_asset, "", "text/html", needs_token=False),
        Route("GET", "/dashboard/static/{name}", get_asset, "", "*/*", needs_token=False),
        Route("POST", "/dashboard/key", post_key, "", Key),  # a key cannot renew itself
        keyed("GET", "/dashboard/drawing", get_drawing, gives=Drawing),
        keyed("GET", "/dashboard/state", get_state, gives=State),
        keyed("GET", "/dashboard/deliveries/{id}", get_delivery, gives=Published),
        keyed("GET", "/dashboard/nodes/{name}", get_node, gives=NodeDetail),
        keyed("PUT", "/dashboard/nodes/{name}/cache", put_cache, gives=CacheSwitch),
        keyed("PUT", "/dashboard/choice", put_choice, gives=Choice),
        keyed("PUT", "/dashboard/files/{name}", partial(forward_upload, cluster), gives=Published),
    ]
