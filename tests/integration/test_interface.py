"""What a release has offered stays, and the manual names all of it.

The lists are in `tests/data/`. Lines are added on purpose, and never taken out.
"""

import inspect
import json
import re
from pathlib import Path

import click
import pytest

import sketchcast
from _sketchcast_coordinator.commands import program
from tests.integration.harness import Cluster, http, run
from tests.integration.networks import network

ROOT = Path(__file__).parents[2]
LISTS = [ROOT / "tests/data/v1/interface.txt", *sorted(ROOT.glob("tests/data/v2/interface/*.txt"))]
RECORDED = [line for path in LISTS for line in path.read_text().splitlines()]


def command_line(command, path):
    yield path
    for parameter in command.params:
        if not getattr(parameter, "hidden", False):
            is_option = isinstance(parameter, click.Option)
            names = [*parameter.opts, *parameter.secondary_opts] if is_option else []
            yield from (f"{path} {name}" for name in (*names, parameter.envvar) if name)
    if isinstance(command, click.Group):
        for name in command.list_commands(None):
            yield from command_line(command.get_command(None, name), f"{path} {name}")


def keys(schema, document, path):
    if reference := schema.get("$ref"):
        schema = document["components"]["schemas"][reference.rpartition("/")[2]]
    for name, inner in schema.get("properties", {}).items():
        yield f"{path} {name}"
        yield from keys(inner, document, f"{path} {name}")
    for inner in (
        schema.get("items"),
        schema.get("additionalProperties"),
        *schema.get("anyOf", []),
    ):
        if isinstance(inner, dict):
            yield from keys(inner, document, path)


def routes(url, daemon):
    document = json.loads(http(url + "/openapi.json")[2])
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            yield (route := f"{daemon} {method.upper()} {path}")
            yield from (f"{route} ? {p['name']}" for p in operation["parameters"])
            for body in operation["responses"]["200"]["content"].values():
                yield from keys(body.get("schema", {}), document, route)
    metrics = http(url + "/metrics")[2].decode()
    yield from (f"{daemon} metric {m}" for m in re.findall(r"TYPE (sketchcast_\w+)", metrics))


def python():
    for name in sketchcast.__all__:
        yield f"python {name}"
        if inspect.isfunction(member := getattr(sketchcast, name)):
            for parameter in inspect.signature(member).parameters.values():
                yield f"python {name} {parameter.kind.name.lower()} {parameter.name}"


@pytest.fixture(scope="module")
def offered(tmp_path_factory):
    plan = json.loads(run("plan", "service", "--method=exact", "--json").stdout)
    with Cluster(network("s>t", "t"), tmp_path_factory.mktemp("up")) as cluster:
        return {
            *command_line(program, "sketchcast"),
            *(f"plan --json {key}" for key in (*plan, *(f"links {k}" for k in plan["links"][0]))),
            *routes(cluster.urls["t"], "node"),
            *routes(cluster.url, "coordinator"),
            *python(),
        }


def test_nothing_that_was_offered_is_gone(offered):
    assert sorted(set(RECORDED) - offered) == []


def test_nothing_is_offered_by_accident(offered):
    assert sorted(offered - set(RECORDED)) == []


def test_the_manual_names_everything():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    words = set(re.findall(r"[\w/{}.-]*[\w}]", " ".join(re.findall("`[^`\n]+`", manual))))
    assert sorted({line.split()[-1] for line in RECORDED} - words) == []
