"""The upgrade request that opens a link, and the reasons for refusing one.

The head of the link dials. Its request names both ends, the cluster, and every version of the wire
protocol that it speaks. The tail answers with the highest version that both speak, as the
websocket's subprotocol. In a fleet, TLS has already shown each end the other's key.
"""

from collections.abc import Iterable
from typing import Any
from urllib.parse import quote, unquote

import aiohttp
from aiohttp import web

from _sketchcast_node.config import NodeConfig
from _sketchcast_node.errors import describe
from _sketchcast_node.protocol.messages import VERSIONS, agree
from _sketchcast_node.trust.hosts import caller_id, host_of
from _sketchcast_node.web.api import HttpError

PEER_PATH = "/peer"
# A client sees only the headers of a refused upgrade.
_REFUSAL = "Sketchcast-Refusal"
_SPEAKS = "Sketchcast-Protocol"


def refusal(status: int, reason: str) -> web.Response:
    headers = {_REFUSAL: quote(reason), _SPEAKS: _listed(VERSIONS)}
    return web.json_response({"error": reason}, status=status, headers=headers)


def has_certificate(request: web.Request) -> bool:
    """Whether the caller has a key that the fleet has certified. It may have been revoked."""
    return caller_id(request.get_extra_info("peercert")) is not None


def request_options(config: NodeConfig, tail: str) -> dict[str, Any]:
    """The arguments of `ws_connect` that say who calls whom."""
    key = config.keys.get(tail)
    return {
        "url": config.addresses[tail].rstrip("/") + PEER_PATH,
        "params": {
            "protocol": _listed(VERSIONS),
            "network": config.network,
            "tail": tail,
            "head": config.name,
        },
        "protocols": [subprotocol(version) for version in VERSIONS],
        "server_hostname": host_of(key) if key else None,
    }


def subprotocol(version: int) -> str:
    return f"sketchcast.{version}"


def check_request(config: NodeConfig | None, request: web.Request) -> tuple[str, int]:
    """The head that calls, and the version to speak with it. Raises HttpError."""
    query = request.query
    head, name = query.get("head", "")[:200], config.name if config else "the other node"
    offered = query.get("protocol", "")[:200].split(",")
    theirs = [int(text) for text in offered if text.isascii() and text.isdigit()]
    if (version := agree(theirs)) is None:
        older = head if max(theirs, default=0) < min(VERSIONS) else name
        raise HttpError(
            426,
            f"{head} speaks protocol version {_listed(theirs) or 'none'} and {name} speaks"
            f" {_listed(VERSIONS)}; upgrade sketchcast on {older}",
        )
    if config is None:
        raise HttpError(503, "it has not been seeded yet")
    if query.get("network") != config.network:
        raise HttpError(409, f"{name} has been seeded as part of another cluster")
    if head not in config.heads or query.get("tail") != name:
        raise HttpError(403, f"this is {name}, which has no such link to {head!r}")
    if config.keys and caller_id(request.get_extra_info("peercert")) != config.keys.get(head, ""):
        raise HttpError(403, f"the caller does not have the key of {head!r}")
    return head, version


def cause_of(error: Exception, peer: str) -> str:
    """Why dialling `peer` failed, for people."""
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        detail = getattr(error.certificate_error, "verify_message", "")
        return f"what answers there has no valid certificate for {peer} ({detail})"
    if isinstance(error, TimeoutError):
        return "no answer"
    if not isinstance(error, aiohttp.WSServerHandshakeError):
        return describe(error)
    headers: Any = error.headers or {}
    if error.status == 401:
        return "it has another token"
    if error.status == 426 and _SPEAKS not in headers:  # the first release did not send that
        return f"{peer} speaks only protocol version 1; upgrade sketchcast on {peer}"
    return unquote(headers.get(_REFUSAL, ""))[:500] or f"HTTP status {error.status}"


def _listed(versions: Iterable[int]) -> str:
    return ",".join(map(str, versions))
