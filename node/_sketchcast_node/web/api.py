"""A table of routes becomes an application: guarded by the token, and described by OpenAPI."""

import errno
import hmac
import logging
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from aiohttp import web
from pydantic import BaseModel, ValidationError

from _sketchcast_node.errors import SketchcastError, describe

log = logging.getLogger("sketchcast")

Model = TypeVar("Model", bound=BaseModel)
Handler = Callable[[web.Request], Awaitable[web.StreamResponse | BaseModel]]

_WHO: web.AppKey[Callable[[], str]] = web.AppKey("who")


class HttpError(SketchcastError):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True)
class Route:
    """`takes` and `gives` are pydantic models for JSON, or else media types."""

    method: str
    path: str
    handler: Handler
    summary: str  # empty for a route that is no part of the public interface
    gives: type[BaseModel] | str
    takes: type[BaseModel] | str | None = None
    query: Mapping[str, str] = field(default_factory=dict)
    needs_token: bool = True
    also_admits: Callable[[str], bool] | None = None  # another bearer credential than the token


def build_app(routes: Sequence[Route], token: str, who: Callable[[], str]) -> web.Application:
    """`who` names the daemon in an error."""
    app = web.Application(middlewares=[_errors], client_max_size=4 << 20)
    app[_WHO] = who
    for route in routes:
        path = route.path.replace("}", ":[^/]+}")  # by default, a name could hold no braces
        app.router.add_route(route.method, path, _guarded(route, token))
        if route.method == "GET":
            app.router.add_route("HEAD", path, _guarded(route, token))
    app.on_response_prepare.append(_add_headers)
    return app


async def read_model(request: web.Request, model: type[Model]) -> Model:
    try:
        return model.model_validate_json(await request.read())
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"])) or "the body"
        raise HttpError(400, f"{place[:200]}: {fault['msg']}") from error


def _guarded(route: Route, token: str) -> Callable[[web.Request], Awaitable[web.StreamResponse]]:
    async def handle(request: web.Request) -> web.StreamResponse:
        origin = request.headers.get("Origin")
        if origin is not None and origin.partition("://")[2] != request.host:
            raise HttpError(403, "requests from pages of another origin are refused")
        if route.needs_token:
            scheme, _, given = request.headers.get("Authorization", "").partition(" ")
            given = given.strip() if scheme.lower() == "bearer" and given.isascii() else ""
            if not hmac.compare_digest(given, token) and not (
                route.also_admits and route.also_admits(given)
            ):
                raise HttpError(
                    401,
                    "the token is wrong or missing; send the cluster's token as"
                    " `Authorization: Bearer`, or set SKETCHCAST_TOKEN",
                )
        result = await route.handler(request)
        if isinstance(result, BaseModel):
            return web.json_response(text=result.model_dump_json(by_alias=True) + "\n")
        return result

    return handle


@web.middleware
async def _errors(
    request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
) -> web.StreamResponse:
    try:
        return await handler(request)
    except web.HTTPError as error:
        status, message = error.status, f"{error.reason}: {request.method} {request.path[:200]}"
        if isinstance(error, web.HTTPRequestEntityTooLarge):
            message = error.text or message
        elif status in (404, 405):
            message += f"; /openapi.json lists the routes of {request.app[_WHO]()}"
    except ConnectionError as error:
        status, message = 400, f"the connection broke off: {describe(error)}"
    except SketchcastError as error:
        status, message = error.status if isinstance(error, HttpError) else 400, str(error)
    except OSError as error:
        status = 507 if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else 500
        message = f"{request.app[_WHO]()} cannot use its data folder: {describe(error)}"
        log.warning("%s", message)
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return web.json_response({"error": message}, status=status, headers=headers)


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers["X-Content-Type-Options"] = "nosniff"
    response.headers["Server"] = "sketchcast"
