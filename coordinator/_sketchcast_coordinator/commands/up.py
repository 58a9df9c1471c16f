"""`sketchcast up`."""

import time
from contextlib import suppress
from pathlib import Path

import click

from _sketchcast_coordinator.client import access
from _sketchcast_coordinator.commands._options import (
    DEFAULT_PORT,
    FOLDER,
    PORT,
    option,
    planning_options,
)
from _sketchcast_coordinator.local.cluster import running
from _sketchcast_coordinator.local.ports import free_port
from _sketchcast_coordinator.service.login import dashboard_link
from _sketchcast_coordinator.topology.advice import advice
from _sketchcast_coordinator.topology.reading import load_topology
from _sketchcast_node.planning.view import Method
from _sketchcast_node.web.token import find_token


@click.command("up")
@click.argument("topology")
@option(
    "--data",
    type=FOLDER,
    metavar="DIR",
    default="sketchcast-data",
    help="Holds a folder per node. A terminal's copy is DIR/NODE/files/NAME.",
)
@option(
    "--port",
    type=PORT,
    default=DEFAULT_PORT,
    help="The coordinator's port on 127.0.0.1; 0 for any free one.",
)
@planning_options()
def command(topology: str, data: Path, port: int, method: Method, seed: int) -> None:
    """Run all the nodes of TOPOLOGY and their coordinator on this machine, until interrupted.

    TOPOLOGY is a file, or butterfly, service or cdn. Prints `ready: URL` once the nodes have a
    plan, and restarts any that dies. Without SKETCHCAST_TOKEN it makes a token, and leaves it
    where your other sketchcast commands find it.
    """

    def say(text: str) -> None:
        click.echo(text, err=True)

    network, token = load_topology(topology), find_token(create=True)
    for line in advice(network):
        say(line)
    with (
        suppress(KeyboardInterrupt),
        running(network, data, port or free_port(), token, method, seed) as cluster,
    ):
        cluster.wait_until_ready(say)
        plan = cluster.api.request("GET", "/v1/status")["plan"]
        if plan and not plan["converged"]:
            say("Warning: planning stopped without converging; the plan works, but may cost more")
        access.forget(cluster.url, is_fallback=port == DEFAULT_PORT)
        click.echo(f"ready: {cluster.url}")
        say(f"dashboard: {dashboard_link(cluster.url, token)}")
        while True:
            time.sleep(0.5)
            cluster.supervise(say)
