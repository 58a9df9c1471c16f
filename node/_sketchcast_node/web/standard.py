"""The routes that every daemon serves without the token: health, metrics and OpenAPI."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

from aiohttp import web
from pydantic import BaseModel

from _sketchcast_node.schema import Frozen
from _sketchcast_node.web.api import Route

if TYPE_CHECKING:
    from prometheus_client import Metric

# A metric's name, type and help text, and its samples as (labels, value).
Family = tuple[str, Literal["gauge", "counter"], str, Iterable[tuple[dict[str, str], float]]]


class Health(Frozen):
    status: Literal["ok"] = "ok"


class Failure(Frozen):
    error: str


def with_standard_routes(
    title: str, routes: Sequence[Route], families: Callable[[], Iterable[Family]]
) -> list[Route]:
    async def health(_: web.Request) -> Health:
        return Health()

    async def metrics(_: web.Request) -> web.Response:
        headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=_exposition(families()), headers=headers)

    async def openapi(_: web.Request) -> web.Response:
        return web.json_response(_document(title, everything))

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
    bodies = (Failure, *(body for route in public for body in (route.gives, route.takes)))
    references, definitions = models_json_schema(
        [(body, "validation") for body in dict.fromkeys(bodies) if isinstance(body, type)],
        ref_template="#/components/schemas/{model}",
    )

    def content(body: type[BaseModel] | str) -> dict[str, Any]:
        if isinstance(body, str):
            return {"content": {body: {}}}
        return {"content": {"application/json": {"schema": references[body, "validation"]}}}

    text = {"schema": {"type": "string"}}
    paths: dict[str, dict[str, Any]] = {}
    for route in public:
        in_path = re.findall(r"{(\w+)}", route.path)
        paths.setdefault(route.path, {})[route.method.lower()] = {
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
                "default": {"description": "The cause of a failure"} | content(Failure),
            },
        } | ({"requestBody": {"required": True} | content(route.takes)} if route.takes else {})
    return {
        "openapi": "3.1.0",
        "info": {"title": title, "version": version("sketchcast")},
        "paths": paths,
        "components": {
            "schemas": definitions["$defs"],
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }
