"""`sketchcast status`."""

import json

import click

from _sketchcast_coordinator.client.api import Api
from _sketchcast_coordinator.client.display import print_status
from _sketchcast_coordinator.commands._options import url_option
from _sketchcast_node.web.token import find_token


@click.command("status")
@url_option("The coordinator, or any node.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(url: str, as_json: bool) -> None:
    """Show a cluster's nodes, plan and files. Given a node's URL, show that node alone.

    The token comes from SKETCHCAST_TOKEN, or from where `sketchcast up` left it.
    """
    api = Api(url, find_token())
    status = api.request("GET", "/v1/status")
    if "nodes" not in status:
        status = {"nodes": {status["name"] or "": status | {"url": api.url}}}
    if as_json:
        click.echo(json.dumps(status))
    else:
        print_status(status)
