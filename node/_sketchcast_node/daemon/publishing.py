"""Making an upload the next version of its name, and telling what its delivery cost."""

import asyncio
import time
from functools import partial

from _sketchcast_node.daemon.node import Node
from _sketchcast_node.daemon.orders import Order
from _sketchcast_node.daemon.session import Session
from _sketchcast_node.delivery.publication import Publication, UndeliveredError
from _sketchcast_node.disk.files import Staged
from _sketchcast_node.limits import MAX_FILES
from _sketchcast_node.protocol.rest import LinkBytes, Published
from _sketchcast_node.store.shelf import DiskShelf
from _sketchcast_node.web.api import HttpError

_PLANNING_SECONDS = 120


async def accept(node: Node, order: Order) -> DiskShelf:
    """Refuse what can be refused before any bytes are sent."""
    session = await _planned(node)
    assert session.delivery
    if order.name not in session.delivery.channels and len(session.delivery.channels) >= MAX_FILES:
        raise HttpError(409, f"a cluster holds at most {MAX_FILES} files")
    held = session.shelf.held(order.name)
    if not order.conditions.allow_change(held.digest.hex() if held else None):
        raise HttpError(412, f"{order.name!r} does not meet the request's condition")
    return session.shelf


async def publish(node: Node, order: Order, staged: Staged, digest: bytes) -> Published:
    await accept(node, order)
    began, session = time.monotonic(), await _planned(node)
    install = partial(session.shelf.install_upload, staged)
    publication = Publication(staged.size, digest, order.share, install, order.timeout)
    # The delivery goes on if the publisher leaves, and so does its entry in the history.
    task = asyncio.create_task(_deliver(node, session, order.name, publication, began))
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


async def _planned(node: Node) -> Session:
    """The source's session, once it has a plan."""
    for _ in range(10 * _PLANNING_SECONDS):
        session = node.session
        if session and session.config.role != "source":
            raise HttpError(
                405,
                f"{node.name} is not the source; publish to the source or the coordinator",
                {"Allow": "GET, HEAD"},
            )
        if session and session.delivery and not session.stopped:
            return session
        if session is None and node.folder.state.config is None:
            raise HttpError(503, "this node has no topology yet; start the coordinator")
        await asyncio.sleep(0.1)
    raise HttpError(503, "the nodes have no plan yet; planning needs every node to be running")
