"""Handing a published frame on to the source, as it streams in."""

import asyncio
from functools import partial
from urllib.parse import quote

import aiohttp
from aiohttp import web
from yarl import URL

from _sketchcast_coordinator.service.cluster import Cluster
from _sketchcast_node.daemon.receiving import check_size
from _sketchcast_node.daemon.upload import QUERY
from _sketchcast_node.errors import describe
from _sketchcast_node.names import check_file_name
from _sketchcast_node.protocol.rest import Published
from _sketchcast_node.web.api import HttpError, Route

_SOURCE_PATIENCE = 10  # seconds for a source that is starting, or has stopped answering


def forwarding_routes(cluster: Cluster) -> list[Route]:
    return [
        Route(
            "PUT",
            "/v1/files/{name}",
            partial(forward_upload, cluster),
            "Publish a version, and wait until every terminal has stored it",
            Published,
            takes="application/octet-stream",
            query=QUERY,
        ),
    ]


async def forward_upload(cluster: Cluster, request: web.Request) -> web.Response:
    name = check_file_name(request.match_info["name"])
    check_size(request.content_length)
    source = cluster.topology.source
    await _wait_for(cluster, source)
    url = URL(f"{cluster.url_of(source)}/v1/files/{quote(name, safe='')}", encoded=True)
    upload = asyncio.create_task(_put(cluster, url.with_query(request.query), request))
    try:
        while not (await asyncio.wait([upload], timeout=1))[0]:
            await _wait_for(cluster, source)
        return upload.result()
    except (aiohttp.ClientError, OSError) as error:
        raise HttpError(
            502, f"lost the source, node {source}: {describe(error)}; publish again"
        ) from error
    finally:
        upload.cancel()


async def _wait_for(cluster: Cluster, source: str) -> None:
    for _ in range(10 * _SOURCE_PATIENCE):
        if source in cluster.statuses:
            return
        await asyncio.sleep(0.1)
    cause = cluster.status().nodes[source].error
    raise HttpError(503, f"the source, node {source}, does not answer ({cause})")


async def _put(cluster: Cluster, url: URL, request: web.Request) -> web.Response:
    headers = {"Content-Type": request.content_type}
    # aiohttp has already undone any Content-Encoding, so the length holds only without one.
    if request.content_length is not None and "Content-Encoding" not in request.headers:
        headers["Content-Length"] = str(request.content_length)
    async with cluster.client.put(url, data=request.content.iter_any(), headers=headers) as reply:
        answer = await reply.read()
        return web.Response(status=reply.status, body=answer, content_type="application/json")
