"""The requests that publish, which the source and the coordinator both take, and what they ask."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import cast, get_args

from aiohttp import web

from _sketchcast_node.limits import MAX_FILE_BYTES
from _sketchcast_node.names import check_file_name
from _sketchcast_node.protocol.rest import Published
from _sketchcast_node.schema import Wait
from _sketchcast_node.units import parse_share
from _sketchcast_node.web import rounds
from _sketchcast_node.web.api import Handler, HttpError, Route
from _sketchcast_node.web.conditions import Conditions

BYTES = "application/octet-stream"
FILE = "/v1/files/{name}"
REMOVAL_QUERY = {
    "timeout": "Fail after this many seconds without progress. The default is 30.",
    "wait": "The terminals to wait for: `all` (the default), those `connected`, or `none`.",
}
QUERY = {
    "budget": "`auto` (the default), or the share of blocks to cover in one pass, such as `1%`.",
    **REMOVAL_QUERY,
    "digest": "The body's BLAKE3 digest in hex. If it differs, nothing is published.",
    "mode": "The permission bits of new copies, in octal, such as `640`.",
}


@dataclass(frozen=True)
class Order:
    name: str
    share: float | None  # of the blocks that the first pass covers; None for auto
    timeout: float
    wait: Wait
    mode: int | None
    digest: str | None  # that the version must have, in hex
    conditions: Conditions


def publishing_routes(
    *,
    put: Handler,
    delete: Handler,
    open_upload: Handler,
    take_answers: Handler,
    publish_upload: Handler,
    abandon_upload: Handler,
) -> list[Route]:
    waiting = partial(Route, path=FILE, gives=Published, also_gives={504: Published})
    upload = rounds.ROUTE + "/{name}/{upload}"
    return [
        waiting(
            "PUT",
            handler=put,
            summary="Publish a version of a file, and wait until the terminals have stored it",
            takes=BYTES,
            query=QUERY,
        ),
        waiting(
            "DELETE",
            handler=delete,
            summary="Remove a file or a folder from every node, and wait for the terminals",
            query=REMOVAL_QUERY,
        ),
        Route("POST", rounds.ROUTE + "/{name}", open_upload, "", rounds.MEDIA_TYPE),
        Route("POST", upload, take_answers, "", rounds.MEDIA_TYPE),
        Route("PUT", upload, publish_upload, "", Published),
        Route("DELETE", upload, abandon_upload, "", "application/json"),
    ]


def read_order(request: web.Request, parameters: Mapping[str, str]) -> Order:
    """`parameters` are those that the route takes."""
    name, query = check_file_name(request.match_info["name"]), request.query
    if unknown := set(query) - set(parameters):
        raise HttpError(
            400, f"unknown parameter {min(unknown)[:80]!r}; use {', '.join(parameters)}"
        )
    if repeated := [key for key in parameters if len(set(query.getall(key, ()))) > 1]:
        raise HttpError(400, f"the parameter {repeated[0]} is given twice")
    try:
        timeout = float(query.get("timeout", 30))
    except ValueError:
        timeout = 0
    if not 2 <= timeout <= 86400:
        raise HttpError(400, "timeout must be a number of seconds from 2 to 86400")
    budget, wait, mode = query.get("budget", "auto"), query.get("wait", "all"), query.get("mode")
    if wait not in get_args(Wait):
        raise HttpError(400, "wait must be all, connected or none")
    if mode is not None and not re.fullmatch("0?[0-7]{3}", mode):
        raise HttpError(400, "mode must be three octal digits, such as 640")
    return Order(
        name=name,
        share=None if budget.strip().lower() == "auto" else parse_share(budget),
        timeout=timeout,
        wait=cast(Wait, wait),
        mode=None if mode is None else int(mode, 8),
        digest=query["digest"].lower() if "digest" in query else None,
        conditions=Conditions(request),
    )


def check_size(size: int | None) -> None:
    if size and size > MAX_FILE_BYTES:
        raise HttpError(413, f"the file is larger than the limit of {MAX_FILE_BYTES >> 40} TiB")
