"""`sketchcast status`."""

import json
from typing import Any

import click

from _sketchcast_coordinator.client.access import connect
from _sketchcast_coordinator.client.api import Api
from _sketchcast_coordinator.client.display import printable
from _sketchcast_coordinator.client.status import print_status, shortcomings, verdict
from _sketchcast_coordinator.commands._options import url_option
from _sketchcast_node.errors import SketchcastError


@click.command("status")
@url_option("The coordinator, or any node.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option(
    "--check",
    is_flag=True,
    help="Exit 0 only if every terminal holds the newest version of everything; name the others.",
)
def command(url: str, as_json: bool, check: bool) -> None:
    """Show the nodes, the plan, the files and which terminals are behind.

    Given the URL of one node of a topology, show that node alone.

    The token comes from SKETCHCAST_TOKEN, or from where `sketchcast serve` or `up` left it.
    """
    api = connect(url)
    status = api.request("GET", "/v1/status")
    if "nodes" not in status:
        status = {"nodes": {status["name"] or "": status | {"url": api.url}}}
    if as_json:
        click.echo(json.dumps(status))
    elif not check:
        print_status(status)
    if check:
        is_current, lines = (
            _check_cluster(status) if "current" in status else _check_at_source(api, status)
        )
        for line in lines:
            click.echo(line, err=as_json)
        if not is_current:
            raise SystemExit(1)


def _check_cluster(status: Any) -> tuple[bool, list[str]]:
    return status["current"], [*shortcomings(status), verdict(status)]


def _check_at_source(api: Api, status: Any) -> tuple[bool, list[str]]:
    """Without a coordinator, the source still knows which terminals have stored what."""
    if "ready" in status:
        raise SketchcastError("the coordinator is too old for --check; upgrade sketchcast there")
    if [node["role"] for node in status["nodes"].values()] != ["source"]:
        raise SketchcastError("--check needs the --url of the coordinator or of the source")
    lines = [
        printable(f"{terminal} lacks version {entry['version']} of {entry['name']}")
        for entry in api.request("GET", "/internal/activity")["under_way"]
        for terminal, percent in entry["terminals"].items()
        if percent < 100
    ]
    return not lines, sorted(lines) or ["Every terminal holds the newest version of everything."]
