"""`PUT /v1/files/{name}` at the source: take in a whole file, and publish it."""

import asyncio

from aiohttp import web

from _sketchcast_node.daemon.node import Node
from _sketchcast_node.daemon.orders import QUERY, check_size, read_order
from _sketchcast_node.daemon.publishing import accept, publish
from _sketchcast_node.daemon.receiving import is_sparse, receive
from _sketchcast_node.protocol.rest import Published
from _sketchcast_node.web.api import HttpError
from _sketchcast_node.web.body import Body


async def put_file(node: Node, request: web.Request) -> Published:
    order = read_order(request, QUERY)
    check_size(request.content_length)
    body, has_extents = Body(request, order.timeout), is_sparse(request)
    shelf = await accept(node, order)
    staged = await asyncio.to_thread(shelf.stage)
    digest = await receive(body, staged, has_extents=has_extents)
    if order.digest not in (None, digest.hex()):
        raise HttpError(412, "the upload has another digest than was given; did the file change?")
    return await publish(node, order, staged, digest)
