"""Handing a publisher's requests on to the source, as they stream in.

The body goes on as it was sent, with all the headers that describe it. So the source alone
decodes and checks it, and a request means the same at either daemon.
"""

import asyncio
import time
from collections.abc import AsyncIterator
from functools import partial
from urllib.parse import quote

import aiohttp
from aiohttp import web
from multidict import CIMultiDict
from yarl import URL

from _sketchcast_coordinator.service.cluster import Cluster
from _sketchcast_node.daemon.orders import QUERY, check_size, publishing_routes, read_order
from _sketchcast_node.errors import describe
from _sketchcast_node.web.api import HttpError, Route
from _sketchcast_node.web.body import Body, expects_continue

_STARTING_SECONDS = 10  # for a source that does not listen yet
_QUIET_SECONDS = 2  # after this long without a byte to pass on, the source is asked if it lives
_PROBE_SECONDS = 15
_ROUND_SILENCE_SECONDS = 3600  # the source knows the upload's own timeout, and keeps to it
# These concern one connection, or the caller's dealings with the coordinator.
_OWN_HEADERS = (
    "Accept-Encoding",
    "Authorization",
    "Connection",
    "Cookie",
    "Expect",
    "Host",
    "Keep-Alive",
    "Origin",
    "Proxy-Authorization",
    "TE",
    "Transfer-Encoding",
    "Upgrade",
)
_ANSWER_HEADERS = "Content-Type", "Allow", "Accept-Encoding", "Retry-After"


def forwarding_routes(cluster: Cluster) -> list[Route]:
    async def forward(request: web.Request) -> web.Response:
        has_body = request.method == "POST"
        body = Body(request, _ROUND_SILENCE_SECONDS) if has_body else None
        return await _forward(cluster, request, request.rel_url.raw_path, body)

    return publishing_routes(
        put=partial(forward_upload, cluster),
        delete=forward,
        open_upload=forward,
        take_answers=forward,
        publish_upload=forward,
        abandon_upload=forward,
    )


async def forward_upload(cluster: Cluster, request: web.Request) -> web.Response:
    order = read_order(request, QUERY)
    check_size(request.content_length)
    path = f"/v1/files/{quote(order.name, safe='')}"
    return await _forward(cluster, request, path, Body(request, order.timeout))


class _Once:
    """A body that can be sent only once. A retry would send the rest as if it were the whole."""

    def __init__(self, body: Body) -> None:
        self._body = body
        self.moved_at: float | None = None  # None until reading has begun
        self.failure: HttpError | None = None

    async def __aiter__(self) -> AsyncIterator[bytes]:
        if self.moved_at is not None:
            raise ConnectionResetError("the connection broke during the upload")
        self.moved_at = time.monotonic()
        try:
            async for chunk in self._body.as_sent():
                yield chunk
                self.moved_at = time.monotonic()
        except HttpError as error:
            self.failure = error
            raise


async def _forward(
    cluster: Cluster, request: web.Request, path: str, body: Body | None
) -> web.Response:
    source, once = cluster.source, _Once(body) if body else None
    sending = asyncio.create_task(_send(cluster, source, request, path, once))
    watching = asyncio.create_task(_watch(cluster, source, once))
    try:
        await asyncio.wait([sending, watching], return_when=asyncio.FIRST_COMPLETED)
        if sending.done():
            return sending.result()
        raise HttpError(503, f"the source, node {source}, does not answer ({watching.result()})")
    except (aiohttp.ClientError, OSError) as error:
        lost = HttpError(502, f"lost the source, node {source}: {describe(error)}; publish again")
        raise (once and once.failure) or lost from error
    finally:
        sending.cancel()
        watching.cancel()


async def _send(
    cluster: Cluster, source: str, request: web.Request, path: str, once: _Once | None
) -> web.Response:
    headers = CIMultiDict(request.headers)
    for name in _OWN_HEADERS if once else (*_OWN_HEADERS, "Content-Length"):
        headers.popall(name, None)
    deadline = time.monotonic() + _STARTING_SECONDS
    while True:
        try:
            async with cluster.client.request(
                request.method,
                URL(cluster.url_of(source) + path, encoded=True).with_query(request.query),
                data=once,
                headers=headers,
                expect100=bool(once) and expects_continue(request),
                allow_redirects=False,
                middlewares=(_without_retry,),
            ) as reply:
                if reply.status == 401:
                    raise HttpError(502, f"the source, node {source}, has another token")
                kept = {key: reply.headers[key] for key in _ANSWER_HEADERS if key in reply.headers}
                return web.Response(status=reply.status, body=await reply.read(), headers=kept)
        except aiohttp.ClientConnectorError as error:  # so nothing was sent
            if time.monotonic() > deadline:
                cause = f"the source, node {source}, does not answer ({describe(error)})"
                raise HttpError(503, cause) from error
        await asyncio.sleep(0.2)


async def _without_retry(
    request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """aiohttp repeats a PUT or DELETE whose connection broke, though the source may have acted."""
    try:
        return await send(request)
    except aiohttp.ClientConnectorError:
        raise
    except (aiohttp.ClientOSError, aiohttp.ServerDisconnectedError) as error:
        raise aiohttp.ClientError(describe(error)) from error


async def _watch(cluster: Cluster, source: str, once: _Once | None) -> str:
    """Returns the cause once the source neither takes bytes nor answers another request."""
    timeout = aiohttp.ClientTimeout(total=_PROBE_SECONDS)
    while True:
        moved_at = once and once.moved_at
        await asyncio.sleep(_QUIET_SECONDS)
        try:
            if moved_at == (once and once.moved_at):
                async with cluster.client.get(cluster.url_of(source) + "/healthz", timeout=timeout):
                    pass
        except TimeoutError:
            if moved_at == (once and once.moved_at):
                return f"silent for {_PROBE_SECONDS} s"
        except (aiohttp.ClientError, OSError, HttpError):
            pass  # a source that refuses connections shows in the request itself
