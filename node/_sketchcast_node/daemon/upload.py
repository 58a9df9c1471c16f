"""`PUT /v1/files/{name}` at the source: take in a frame, publish it, and tell what it cost."""

import asyncio
import time
from functools import partial

from aiohttp import web

from _sketchcast_node.daemon.node import Node
from _sketchcast_node.daemon.receiving import check_size, receive
from _sketchcast_node.daemon.session import Session
from _sketchcast_node.delivery.publication import Publication, UndeliveredError
from _sketchcast_node.limits import MAX_FILES
from _sketchcast_node.names import check_file_name
from _sketchcast_node.protocol.rest import LinkBytes, Published
from _sketchcast_node.units import parse_share
from _sketchcast_node.web.api import HttpError

QUERY = {
    "budget": "`auto` (the default), or the share of blocks to cover in one pass, such as `1%`.",
    "timeout": "Fail after this many seconds without progress. The default is 30.",
    "digest": "The body's BLAKE3 digest in hex. If it differs, nothing is published.",
}
_PLANNING_SECONDS = 120


async def publish(node: Node, request: web.Request) -> Published:
    name = check_file_name(request.match_info["name"])
    share, timeout = _options(request)
    check_size(request.content_length)
    session = await _planned(node)
    assert session.delivery
    if name not in session.delivery.channels and len(session.delivery.channels) >= MAX_FILES:
        raise HttpError(409, f"a cluster holds at most {MAX_FILES} files")

    staged = await asyncio.to_thread(session.shelf.stage)
    digest = await receive(request, staged, timeout)
    if request.query.get("digest", digest.hex()).lower() != digest.hex():
        raise HttpError(412, "the upload has another digest than was given; did the file change?")

    began, session = time.monotonic(), await _planned(node)
    install = partial(session.shelf.install_upload, staged)
    publication = Publication(staged.size, digest, share, install, timeout)
    # The delivery goes on if the publisher leaves, and so does its entry in the history.
    task = asyncio.create_task(_deliver(node, session, name, publication, began))
    task.add_done_callback(lambda task: task.cancelled() or task.exception())
    try:
        return await asyncio.shield(task)
    finally:
        publication.is_awaited = False


async def _deliver(
    node: Node, session: Session, name: str, publication: Publication, began: float
) -> Published:
    await session.publish(name, publication)
    outcome, manifest = publication.outcome, publication.manifest
    if isinstance(outcome, UndeliveredError):
        raise HttpError(504, str(outcome))
    if isinstance(outcome, Exception):
        raise outcome
    assert outcome and manifest
    published = Published(
        name=name,
        version=manifest.stamp.version,
        size=manifest.size,
        digest=manifest.digest.hex(),
        seconds=round(time.monotonic() - began, 3),
        links=[
            LinkBytes(tail=c.tail, head=head, bytes=c.bytes, form="whole" if c.whole else "sketch")
            for head, report in sorted(outcome.items())
            for c in report.carried
        ],
    )
    node.published.append(published)
    return published


def _options(request: web.Request) -> tuple[float | None, float]:
    if unknown := set(request.query) - set(QUERY):
        raise HttpError(400, f"unknown parameter {min(unknown)[:80]!r}; use {', '.join(QUERY)}")
    budget = request.query.get("budget", "auto")
    try:
        timeout = float(request.query.get("timeout", 30))
    except ValueError:
        timeout = 0
    if not 2 <= timeout <= 86400:
        raise HttpError(400, "timeout must be a number of seconds from 2 to 86400")
    return None if budget.strip().lower() == "auto" else parse_share(budget), timeout


async def _planned(node: Node) -> Session:
    """The source's session, once it has a plan."""
    for _ in range(10 * _PLANNING_SECONDS):
        session = node.session
        if session and session.config.role != "source":
            raise HttpError(
                405, f"{node.name} is not the source; publish to the source or the coordinator"
            )
        if session and session.delivery and not session.stopped:
            return session
        if session is None and node.folder.state.config is None:
            raise HttpError(503, "this node has no topology yet; start the coordinator")
        await asyncio.sleep(0.1)
    raise HttpError(503, "the nodes have no plan yet; planning needs every node to be running")
