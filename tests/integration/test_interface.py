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
from tests.fleet.harness import Fleet
from tests.integration.harness import Cluster, eventually, http, run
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
            for choice in getattr(parameter.type, "choices", ()):
                yield f"{path} {names[-1]} = {choice}"
            if not is_option:
                need = "argument" if parameter.required else "optional argument"
                yield f"{path} {need} {parameter.human_readable_name}"
    if isinstance(command, click.Group):
        for name in command.list_commands(None):
            yield from command_line(command.get_command(None, name), f"{path} {name}")


def keys(schema, document, path):
    if reference := schema.get("$ref"):
        schema = document["components"]["schemas"][reference.rpartition("/")[2]]
    for name, inner in schema.get("properties", {}).items():
        yield f"{path} {name}"
        yield from keys(inner, document, f"{path} {name}")
    for value in schema.get("enum", ()):
        if str(value).isalpha():  # not a number, nor a sentence for people
            yield f"value of {' '.join(path.split()[3:][-2:])} = {value}"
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


def labels(url):
    """Only a metric that has samples shows them, so publish something first."""
    metrics = http(url + "/metrics")[2].decode()
    for metric, pairs in re.findall(r"(?m)^(sketchcast_\w+){(.*)}", metrics):
        yield from (f"label of {metric} = {label}" for label in re.findall(r'(\w+)="', pairs))


def printed(command, answer):
    yield from (f"{command} --json {key}" for key in answer)
    yield from (f"{command} --json links {k}" for link in answer.get("links", ()) for k in link)


def variables():
    """Every one that the code names, whether or not it belongs to an option."""
    for folder in ("coordinator", "node", "sketchcast"):
        for path in (ROOT / folder).rglob("*.py"):
            yield from re.findall(r"SKETCHCAST_[A-Z_]+", path.read_text())


def python():
    for name in sketchcast.__all__:
        yield f"python {name}"
        if inspect.isfunction(member := getattr(sketchcast, name)):
            for parameter in inspect.signature(member).parameters.values():
                yield f"python {name} {parameter.kind.name.lower()} {parameter.name}"


@pytest.fixture(scope="module")
def of_a_topology(tmp_path_factory):
    with Cluster(network("s>t", "t"), tmp_path_factory.mktemp("up")) as cluster:
        cluster.publish("file", b"content")
        eventually(lambda: any("update_bytes" in line for line in labels(cluster.url)))
        return {
            *routes(cluster.urls["t"], "node"),
            *routes(cluster.url, "coordinator"),
            *labels(cluster.urls["t"]),
            *labels(cluster.url),
        }


@pytest.fixture(scope="module")
def of_a_fleet(tmp_path_factory):
    told = (folder := tmp_path_factory.mktemp("fleet")) / "environment"
    with Fleet(folder) as fleet:

        def answer(*command):
            return json.loads(fleet.source.run(*command, "--json").stdout)

        fleet.join("t", "--run", f"env > {told}.new && mv {told}.new {told}")
        fleet.wait_until_linked("t")
        published = fleet.publish("file", b"content")
        given = re.findall(r"(?m)^SKETCHCAST_\w+", eventually(told.read_text))
        return {
            *routes(fleet.url, "serve"),
            *printed("publish", published),
            *printed("remove", answer("remove", "file")),
            *printed("invite", answer("invite")),
            *printed("invite", answer("invite", "--withdraw", "all")),
            *(f"--run gets {variable}" for variable in given),
        }


def is_detail_of_serve(line):
    """A key or parameter of one of its routes. Those are listed for `node` or `coordinator`."""
    return line.startswith("serve ") and len(line.split()) > 3


@pytest.fixture(scope="module")
def offered(of_a_topology, of_a_fleet):
    plan = json.loads(run("plan", "service", "--method=exact", "--json").stdout)
    lines = {
        *command_line(program, "sketchcast"),
        *printed("plan", plan),
        *of_a_topology,
        *(line for line in of_a_fleet if not is_detail_of_serve(line)),
        *python(),
    }
    listed = {line.split()[-1] for line in lines}
    return lines | {f"variable {name}" for name in variables() if name not in listed}


def test_the_routes_of_serve_are_those_of_a_coordinator_and_a_node(of_a_topology, of_a_fleet):
    def details(lines, route):
        return {line.removeprefix(route) for line in lines if line.startswith(route + " ")}

    for route in (line.split() for line in RECORDED if re.match(r"serve \w+ /", line)):
        same = " ".join(route[1:])
        daemon = "coordinator" if f"coordinator {same}" in of_a_topology else "node"
        assert details(of_a_fleet, f"serve {same}") == details(of_a_topology, f"{daemon} {same}")


def test_nothing_that_was_offered_is_gone(offered):
    assert sorted(set(RECORDED) - offered) == []


def test_nothing_is_offered_by_accident(offered):
    assert sorted(offered - set(RECORDED)) == []


def test_the_manual_names_everything():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    words = set(re.findall(r"[\w/{}.-]*[\w}]", " ".join(re.findall("`[^`\n]+`", manual))))
    words |= set(re.findall(r"(?m)^\| (source|terminal|relay) \|", manual))  # in the glossary
    named = {line.split()[-1] for line in RECORDED if " argument " not in line}
    assert sorted(named - words) == []
