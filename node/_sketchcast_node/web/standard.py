"""The routes that every daemon serves without the token: health, metrics and OpenAPI."""

import asyncio
import json
import re
import time
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from http import HTTPStatus
from typing import TYPE_CHECKING, Any, Literal

from aiohttp import web

from _sketchcast_node.schema import Frozen
from _sketchcast_node.web.api import Content, Route

if TYPE_CHECKING:
    from prometheus_client import Metric

# A metric's name, type and help text, and its samples as (labels, value).
Family = tuple[str, Literal["gauge", "counter"], str, Iterable[tuple[dict[str, str], float]]]


class Health(Frozen):
    status: Literal["ok"] = "ok"


class Failure(Frozen):
    error: str


class _Shared:
    """Limits a costly result, which needs no token, to a fifth of the daemon's time.

    Callers who come too soon wait, and share the next result. So none gets a stale one.
    """

    def __init__(self, make: Callable[[], bytes]) -> None:
        self._make, self._due = make, 0.0
        self._next: asyncio.Task[bytes] | None = None

    async def get(self) -> bytes:
        self._next = self._next or asyncio.create_task(self._when_due())
        return await asyncio.shield(self._next)

    async def _when_due(self) -> bytes:
        await asyncio.sleep(self._due - time.monotonic())
        self._next, began = None, time.thread_time()
        result = self._make()
        self._due = time.monotonic() + 4 * (time.thread_time() - began)
        return result


def with_standard_routes(
    title: str, routes: Sequence[Route], families: Callable[[], Iterable[Family]]
) -> list[Route]:
    exposition = _Shared(lambda: _exposition(families()))

    async def health(_: web.Request) -> Health:
        return Health()

    async def metrics(_: web.Request) -> web.Response:
        headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=await exposition.get(), headers=headers)

    @cache
    def document() -> bytes:
        return json.dumps(_document(title, everything)).encode()

    async def openapi(_: web.Request) -> web.Response:
        return web.Response(body=document(), content_type="application/json")

    everything = [
        Route("GET", "/healthz", health, "Whether the daemon runs", Health, needs_token=False),
        Route("GET", "/metrics", metrics, "Prometheus metrics", "text/plain", needs_token=False),
        Route(
            "GET", "/openapi.json", openapi, "This document", "application/json", needs_token=False
        ),
        *routes,
    ]
    return everything


def _exposition(families: Iterable[Family]) -> bytes:
    from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
    from prometheus_client.registry import Collector

    class Ours(Collector):
        def collect(self) -> Iterable["Metric"]:
            for name, kind, text, samples in families:
                metric = Metric(f"sketchcast_{name}", text, kind)
                for labels, value in samples:
                    suffix = "_total" if kind == "counter" else ""
                    metric.add_sample(metric.name + suffix, labels, value)
                yield metric

    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(Ours())
    return generate_latest(registry)


def _document(title: str, routes: Sequence[Route]) -> dict[str, Any]:
    from importlib.metadata import version

    from pydantic.json_schema import models_json_schema

    public = [route for route in routes if route.summary]
    bodies: list[Content | None] = [Failure]
    for route in public:
        bodies += [route.gives, route.takes, *route.also_gives.values()]
    references, definitions = models_json_schema(
        [(body, "validation") for body in dict.fromkeys(bodies) if isinstance(body, type)],
        ref_template="#/components/schemas/{model}",
    )

    for definition in definitions["$defs"].values():  # a later release may add keys to an answer
        if definition.get("additionalProperties") is False:
            del definition["additionalProperties"]

    def content(body: Content | None, **demands: bool) -> dict[str, Any]:
        if body is None:
            return {}
        if isinstance(body, str):
            return {"content": {body: {}}}
        schema = references[body, "validation"] | demands
        return {"content": {"application/json": {"schema": schema}}}

    text = {"schema": {"type": "string"}}
    paths: dict[str, dict[str, Any]] = {}
    for route in public:
        in_path = re.findall(r"{(\w+)}", route.path)
        operation: dict[str, Any] = {
            "summary": route.summary,
            "security": [{"token": []}] if route.needs_token else [],
            "parameters": [
                *({"name": name, "in": "path", "required": True} | text for name in in_path),
                *(
                    {"name": n, "in": "query", "description": d} | text
                    for n, d in route.query.items()
                ),
            ],
            "responses": {
                "200": {"description": route.summary} | content(route.gives),
                **{
                    str(status): {"description": HTTPStatus(status).phrase} | content(body)
                    for status, body in route.also_gives.items()
                },
                "default": {"description": "The cause of a failure"} | content(Failure),
            },
        }
        if route.takes:
            taken = content(route.takes, unevaluatedProperties=False)
            operation["requestBody"] = {"required": True} | taken
        paths.setdefault(route.path, {})[route.method.lower()] = operation
    return {
        "openapi": "3.1.0",
        "info": {"title": title, "version": version("sketchcast")},
        "paths": paths,
        "components": {
            "schemas": definitions["$defs"],
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }
