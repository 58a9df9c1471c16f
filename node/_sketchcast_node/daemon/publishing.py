"""Making an upload the next version of its name, and telling what its delivery cost."""

import asyncio
import time
from collections.abc import Callable
from typing import NamedTuple

from aiohttp import web

from _sketchcast_node.daemon.node import Node
from _sketchcast_node.daemon.orders import Order
from _sketchcast_node.delivery.publication import (
    ConflictError,
    Outcome,
    PreconditionError,
    Publication,
    UndeliveredError,
)
from _sketchcast_node.disk.files import Staged
from _sketchcast_node.protocol.manifest import Manifest
from _sketchcast_node.protocol.rest import LinkBytes, Published
from _sketchcast_node.schema import Kind
from _sketchcast_node.store.kinds import Incoming
from _sketchcast_node.store.shelf import DiskShelf
from _sketchcast_node.web.api import HttpError, reply

_STATUSES: dict[type, int] = {PreconditionError: 412, ConflictError: 409, UndeliveredError: 503}


class Version(NamedTuple):
    kind: Kind
    size: int
    digest: bytes
    upload: Staged | Incoming | None = None  # None for a removal
    compresses: bool = False


class Accepted(NamedTuple):
    """An order that nothing spoke against before its bytes were sent."""

    order: Order
    shelf: DiskShelf
    present: Manifest | None  # the name's version at that time
    admits: Callable[[Manifest | None], bool]  # its conditions, to be checked again at the end


async def accept(node: Node, order: Order, kind: Kind) -> Accepted:
    driver, shelf = await node.as_source()
    view = driver.delivery.view(order.name)
    present = view.newest if view and view.newest.kind != "removed" else None
    if kind == "removed" and present is None and order.conditions.is_expected(None):
        raise HttpError(404, f"nothing is published as {order.name!r}")
    if cause := driver.delivery.refusal(order.name):
        raise HttpError(409, str(cause))
    conditions, since = order.conditions, order.conditions.unmodified_since

    def admits(current: Manifest | None) -> bool:
        is_as_dated = since is None or _stamp(current) == _stamp(present)
        return is_as_dated and conditions.allow_change(current.digest.hex() if current else None)

    is_too_new = since is not None and present and _modified_at(shelf, order.name) > since
    if is_too_new or not admits(present):
        state = f"at version {present.stamp.version}" if present else "not published"
        raise HttpError(412, f"{order.name!r} is {state}, which the request's condition rules out")
    return Accepted(order, shelf, present, admits)


async def publish(node: Node, accepted: Accepted, version: Version) -> web.Response:
    """Waits for the terminals that the order names. If they fail, the answer is a 504."""
    began, order, present = time.monotonic(), accepted.order, accepted.present
    driver, shelf = await node.as_source()
    if shelf is not accepted.shelf:
        raise HttpError(503, "the source's role changed meanwhile; publish again")
    # A client that knows nothing of modes must not make a private file readable at new nodes.
    mode = present.mode if order.mode is None and present else order.mode
    delivered = driver.publish(
        Publication(
            name=order.name,
            **version._asdict(),
            mode=mode if version.kind == "file" else None,
            share=order.share,
            timeout=order.timeout,
            wait=order.wait,
            admits=accepted.admits,
        )
    )
    del version  # the upload keeps its file open, and the store patches only what nobody has open

    def remember(_: object) -> None:
        if (outcome := delivered.result()).manifest:
            node.published.append(_report(outcome, began))

    delivered.add_done_callback(remember)  # the delivery goes on if the publisher leaves
    try:
        outcome = await asyncio.shield(delivered)
    finally:
        driver.abandon(delivered)
    if outcome.error and not outcome.manifest:
        status = _STATUSES.get(type(outcome.error))
        raise HttpError(status, str(outcome.error)) if status else outcome.error
    return reply(_report(outcome, began), 504 if outcome.error else 200)


def _report(outcome: Outcome, began: float) -> Published:
    manifest = outcome.manifest
    assert manifest
    return Published(
        name=manifest.name,
        kind=manifest.kind,
        version=manifest.stamp.version,
        size=manifest.size,
        digest=manifest.digest.hex(),
        seconds=round(time.monotonic() - began, 3),
        links=[LinkBytes(**link._asdict()) for link in outcome.links],
        terminals=dict(outcome.terminals),
        error=str(outcome.error) if outcome.error else None,
    )


def _stamp(manifest: Manifest | None) -> object:
    return manifest and manifest.stamp


def _modified_at(shelf: DiskShelf, name: str) -> float:
    """When the source's copy was put in place, in whole seconds as in an HTTP date."""
    try:
        return int((shelf.folder / name).stat().st_ctime)
    except OSError:
        return time.time()
