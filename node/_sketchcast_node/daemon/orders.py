"""What a request to publish asks for, apart from the bytes."""

from collections.abc import Mapping
from dataclasses import dataclass

from aiohttp import web

from _sketchcast_node.limits import MAX_FILE_BYTES
from _sketchcast_node.names import check_file_name
from _sketchcast_node.units import parse_share
from _sketchcast_node.web.api import HttpError
from _sketchcast_node.web.conditions import Conditions

QUERY = {
    "budget": "`auto` (the default), or the share of blocks to cover in one pass, such as `1%`.",
    "timeout": "Fail after this many seconds without progress. The default is 30.",
    "digest": "The body's BLAKE3 digest in hex. If it differs, nothing is published.",
}


@dataclass(frozen=True)
class Order:
    name: str
    share: float | None  # of the blocks that the first pass covers; None for auto
    timeout: float
    digest: str | None  # that the version must have, in hex
    conditions: Conditions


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
    budget = query.get("budget", "auto")
    return Order(
        name=name,
        share=None if budget.strip().lower() == "auto" else parse_share(budget),
        timeout=timeout,
        digest=query["digest"].lower() if "digest" in query else None,
        conditions=Conditions(request),
    )


def check_size(size: int | None) -> None:
    if size and size > MAX_FILE_BYTES:
        raise HttpError(413, f"the file is larger than the limit of {MAX_FILE_BYTES >> 40} TiB")
