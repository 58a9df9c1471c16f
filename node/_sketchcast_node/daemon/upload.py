"""`PUT` and `DELETE /v1/files/{name}` at the source."""

import asyncio

from aiohttp import web
from blake3 import blake3

from _sketchcast_node.alignment.file import compresses
from _sketchcast_node.daemon.node import Node
from _sketchcast_node.daemon.orders import QUERY, REMOVAL_QUERY, Order, check_size, read_order
from _sketchcast_node.daemon.publishing import Version, accept, publish
from _sketchcast_node.daemon.receiving import is_sparse, receive
from _sketchcast_node.disk.files import Staged, mapped
from _sketchcast_node.disk.reading import extents
from _sketchcast_node.store.shelf import DiskShelf
from _sketchcast_node.web.api import HttpError
from _sketchcast_node.web.body import Body, refuse_parts


async def put_file(node: Node, request: web.Request) -> web.Response:
    order = read_order(request, QUERY)
    check_size(request.content_length)
    body, has_extents = Body(request, order.timeout), is_sparse(request)
    accepted = await accept(node, order, "file")
    return await publish(node, accepted, await _take_in(body, has_extents, order, accepted.shelf))


async def delete_file(node: Node, request: web.Request) -> web.Response:
    order = read_order(request, REMOVAL_QUERY)
    refuse_parts(request)
    accepted = await accept(node, order, "removed")
    return await publish(node, accepted, Version("removed", 0, blake3().digest()))


async def _take_in(body: Body, has_extents: bool, order: Order, shelf: DiskShelf) -> Version:
    staged = await asyncio.to_thread(shelf.stage)
    digest = await receive(body, staged, has_extents=has_extents)
    if order.digest not in (None, digest.hex()):
        raise HttpError(412, "the upload has another digest than was given; did the file change?")
    return Version(
        "file", staged.size, digest, staged, await asyncio.to_thread(_compresses, staged)
    )


def _compresses(staged: Staged) -> bool:
    return compresses(mapped(staged.fd, staged.size), list(extents(staged.fd, staged.size)))
