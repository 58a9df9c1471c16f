"""A daemon's cap on bandwidth, as it applies to the bodies of requests and answers."""

import ipaddress
from collections.abc import AsyncIterator, Callable

from aiohttp import web

Pace = Callable[[bytes], AsyncIterator[bytes]]  # gives the bytes back as they are allowed

# An application without these has no cap.
INWARD: web.AppKey[Pace] = web.AppKey("inward")
OUTWARD: web.AppKey[Pace] = web.AppKey("outward")


def pace_of(request: web.Request, direction: web.AppKey[Pace]) -> Pace | None:
    """A caller on this machine uses no bandwidth."""
    pace = request.app.get(direction)
    return pace if pace and not ipaddress.ip_address(request.remote or "::1").is_loopback else None
