"""Making an upload the next version of its name, and telling what its delivery cost."""

import asyncio
import time

from _sketchcast_node.daemon.node import Node
from _sketchcast_node.daemon.orders import Order
from _sketchcast_node.delivery.publication import (
    ConflictError,
    Outcome,
    Publication,
    UndeliveredError,
)
from _sketchcast_node.disk.files import Staged
from _sketchcast_node.protocol.rest import LinkBytes, Published
from _sketchcast_node.store.shelf import DiskShelf
from _sketchcast_node.web.api import HttpError


async def accept(node: Node, order: Order) -> DiskShelf:
    """Refuse what can be refused before any bytes are sent."""
    driver, shelf = await node.as_source()
    if refusal := driver.delivery.refusal(order.name):
        raise HttpError(409, str(refusal))
    held = shelf.held(order.name)
    if not order.conditions.allow_change(held.digest.hex() if held else None):
        raise HttpError(412, f"{order.name!r} does not meet the request's condition")
    return shelf


async def publish(node: Node, order: Order, staged: Staged, digest: bytes) -> Published:
    await accept(node, order)
    driver, _ = await node.as_source()
    outcome = driver.publish(
        Publication(
            order.name, staged.size, digest, staged, share=order.share, timeout=order.timeout
        )
    )
    # The delivery goes on if the publisher leaves, and so does its entry in the history.
    task = asyncio.create_task(_deliver(node, outcome))
    task.add_done_callback(lambda task: task.cancelled() or task.exception())
    try:
        return await asyncio.shield(task)
    finally:
        driver.abandon(outcome)


async def _deliver(node: Node, future: asyncio.Future[Outcome]) -> Published:
    began, outcome = time.monotonic(), await future
    if isinstance(outcome.error, UndeliveredError | ConflictError):
        status = 504 if isinstance(outcome.error, UndeliveredError) else 409
        raise HttpError(status, str(outcome.error))
    if outcome.error:
        raise outcome.error
    manifest = outcome.manifest
    assert manifest
    published = Published(
        name=manifest.name,
        kind=manifest.kind,
        version=manifest.stamp.version,
        size=manifest.size,
        digest=manifest.digest.hex(),
        seconds=round(time.monotonic() - began, 3),
        links=[LinkBytes(**link._asdict()) for link in outcome.links],
        terminals=dict(outcome.terminals),
    )
    node.published.append(published)
    return published
