"""A table of routes becomes an application: guarded by the token, and described by OpenAPI."""

import errno
import hmac
import logging
import re
import traceback
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from aiohttp import web
from pydantic import BaseModel, ValidationError

from _sketchcast_node.errors import SketchcastError, describe
from _sketchcast_node.web import gate
from _sketchcast_node.web.body import Body
from _sketchcast_node.web.conditions import Conditions
from _sketchcast_node.web.failure import HttpError

__all__ = ["HttpError", "Route", "build_app", "read_body", "read_model", "reply"]

log = logging.getLogger("sketchcast")

Model = TypeVar("Model", bound=BaseModel)
Handler = Callable[[web.Request], Awaitable[web.StreamResponse | BaseModel]]
_Responder = Callable[[web.Request], Awaitable[web.StreamResponse]]
Content = type[BaseModel] | str  # a pydantic model for JSON, or else a media type

_WHO: web.AppKey[Callable[[], str]] = web.AppKey("who")
_TOKEN: web.AppKey[str] = web.AppKey("token")
_BODY_BYTES = 4 << 20  # of any body but a file
_STRANGER_BODY_BYTES = 64 << 10
_BODY_SILENCE_SECONDS = 30


@dataclass(frozen=True)
class Route:
    """In `path`, `{name}` is one component, and a final `{path}` is any number of them."""

    method: str
    path: str
    handler: Handler
    summary: str  # empty for a route that is no part of the public interface
    gives: Content
    takes: Content | None = None
    query: Mapping[str, str] = field(default_factory=dict)
    needs_token: bool = True
    also_admits: Callable[[str], bool] | None = None  # another bearer credential than the token
    admits: Callable[[web.Request], bool] | None = None  # or any other, such as a certificate
    also_gives: Mapping[int, Content | None] = field(default_factory=dict)  # by status


def build_app(routes: Sequence[Route], token: str, who: Callable[[], str]) -> web.Application:
    """`who` names the daemon in an error. If `token` is empty, no token is right."""
    app = web.Application(middlewares=[_respond], client_max_size=_BODY_BYTES)
    app[_WHO], app[_TOKEN] = who, token
    for route in routes:
        # By default, a name could hold no braces.
        path = route.path.replace("}", ":[^/]+}").replace("{path:[^/]+}", r"{path:[\s\S]+}")
        for method in (route.method, "HEAD") if route.method == "GET" else (route.method,):
            app.router.add_route(method, path, _guarded(route), expect_handler=_expect_later)
    app.on_response_prepare.append(_before_answering)
    return app


async def read_body(request: web.Request) -> bytes:
    """A small body, decoded and checked.

    These routes have no entity tags, so a condition such as If-Match cannot name a version.
    """
    if not Conditions(request).allow_change(tag=""):
        raise HttpError(412, f"{request.path[:200]} has no versions that a condition could name")
    body = Body(request, _BODY_SILENCE_SECONDS)
    is_too_long = (request.content_length or 0) > _BODY_BYTES
    if is_too_long or len(data := b"".join(await body.read(_BODY_BYTES + 1))) > _BODY_BYTES:
        raise HttpError(413, f"the body is larger than the limit of {_BODY_BYTES >> 20} MiB")
    return data


async def read_model(request: web.Request, model: type[Model]) -> Model:
    try:
        return model.model_validate_json(await read_body(request))
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"])) or "the body"
        raise HttpError(400, f"{place[:200]}: {fault['msg']}") from error


def reply(model: BaseModel, status: int = 200) -> web.Response:
    return web.json_response(text=model.model_dump_json(by_alias=True) + "\n", status=status)


def _guarded(route: Route) -> _Responder:
    async def handle(request: web.Request) -> web.StreamResponse:
        _check_origin(request)
        if (
            _has_token(request)
            or (route.also_admits and route.also_admits(_bearer(request)))
            or (route.admits and route.admits(request))
        ):
            gate.admit(request)
        elif route.needs_token:
            raise HttpError(
                401,
                "the token is wrong or missing; send the cluster's token as"
                " `Authorization: Bearer`, or set SKETCHCAST_TOKEN",
                {"WWW-Authenticate": "Bearer"},
            )
        elif route.takes:
            size = request.content_length
            if size is None or size > _STRANGER_BODY_BYTES or "Content-Encoding" in request.headers:
                most = _STRANGER_BODY_BYTES >> 10
                raise HttpError(413, f"this takes up to {most} KiB, uncoded, with Content-Length")
            gate.allow_body(request, size)
        result = await route.handler(request)
        return reply(result) if isinstance(result, BaseModel) else result

    return handle


def _bearer(request: web.Request) -> str:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    return given.strip() if scheme.lower() == "bearer" and given.isascii() else ""


def _has_token(request: web.Request) -> bool:
    token = request.app[_TOKEN]
    return bool(token) and hmac.compare_digest(_bearer(request), token)


def _check_origin(request: web.Request) -> None:
    """Refuse a request from a web page of another origin.

    A proxy may have rewritten Host, so the forwarding headers count too. A page cannot forge them.
    """
    headers = request.headers
    if "Origin" not in headers or headers.get("Sec-Fetch-Site") == "same-origin":
        return
    forwarded = [
        *headers.get("X-Forwarded-Host", "").split(","),
        *re.findall(r'(?i)\bhost="?([^";,]+)', headers.get("Forwarded", "")),
    ]
    hosts = {host.strip().lower() for host in (request.host, *forwarded)} - {""}
    origin = headers["Origin"].partition("://")[2].lower()
    if not hosts & {origin, re.sub(r":\d+$", "", origin)}:  # nginx's $host has no port
        raise HttpError(
            403,
            "requests from pages of another origin are refused;"
            " a proxy must keep Host, or set X-Forwarded-Host",
        )


async def _expect_later(_: web.Request) -> None:
    """`Body` sends 100 Continue once it is read, so that a refusal saves the upload."""


@web.middleware
async def _respond(request: web.Request, handler: _Responder) -> web.StreamResponse:
    try:
        response = await handler(request)
    except (web.HTTPError, SketchcastError, OSError) as error:
        response = _refusal(_failure(request, error))
        traceback.clear_frames(error.__traceback__)  # they may keep a large upload on the disk
        if not request.content.is_eof():  # the client may never send the rest
            response.force_close()
    await gate.turn_away(request, response)
    return response


def _refusal(error: HttpError) -> web.Response:
    return web.json_response({"error": str(error)}, status=error.status, headers=error.headers)


def _failure(request: web.Request, error: Exception) -> HttpError:
    who = request.app[_WHO]()
    if isinstance(error, HttpError):
        return error
    if isinstance(error, web.HTTPError):
        message = f"{error.reason}: {request.method} {request.path[:200]}"
        if error.status in (404, 405):
            message += f"; /openapi.json lists the routes of {who}"
        allow = {"Allow": error.headers["Allow"]} if "Allow" in error.headers else None
        return HttpError(error.status, message, allow)
    if isinstance(error, ConnectionError):
        return HttpError(400, f"the connection broke off: {describe(error)}")
    if isinstance(error, OSError):
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        message = f"{who} cannot use its data folder: {describe(error)}"
        log.warning("%s", message)
        return HttpError(507 if is_full else 500, message)
    return HttpError(400, str(error))


async def _before_answering(request: web.Request, response: web.StreamResponse) -> None:
    response.headers["X-Content-Type-Options"] = "nosniff"
    response.headers["Server"] = "sketchcast"
    if response.status == 101:  # a handler that grants a websocket has checked its caller
        gate.admit(request)
