"""`sketchcast coordinator`."""

import asyncio
import json
import re
import unicodedata
from pathlib import Path
from typing import Any

import click

from _sketchcast_coordinator.commands._options import (
    DEFAULT_PORT,
    FOLDER,
    listening_options,
    planning_options,
    setting,
)
from _sketchcast_coordinator.service.app import run_coordinator
from _sketchcast_coordinator.service.seeding import NodeUrls
from _sketchcast_coordinator.topology.reading import load_topology
from _sketchcast_node.planning.view import Method
from _sketchcast_node.web.server import Endpoint, start_logging
from _sketchcast_node.web.token import find_token


@click.command("coordinator")
@click.argument("topology", envvar="SKETCHCAST_TOPOLOGY")
@setting("--node", multiple=True, metavar="NAME=URL", help="A node's address; one for each node.")
@setting(
    "--data",
    type=FOLDER,
    metavar="DIR",
    required=True,
    help="Holds the cluster's identity, and changes to the topology.",
)
@click.option("--addresses", type=Path, hidden=True)  # `up` keeps the nodes' URLs in this file
@planning_options(setting)
@listening_options(DEFAULT_PORT)
def command(
    topology: str,
    node: tuple[str, ...],
    data: Path,
    addresses: Path | None,
    method: Method,
    seed: int,
    **listening: Any,
) -> None:
    """Run the coordinator of a topology. A fleet needs none besides `serve`.

    It tells each node of TOPOLOGY (a file, or butterfly, service or cdn) its own links, hands
    published files to the source, and serves the dashboard. The cluster's token comes from
    SKETCHCAST_TOKEN, or the file that SKETCHCAST_TOKEN_FILE names.
    """
    urls: NodeUrls = (
        (lambda: json.loads(addresses.read_bytes())) if addresses else dict(map(_address, node))
    )
    network, endpoint = load_topology(topology), Endpoint(token=find_token(), **listening)
    start_logging()
    asyncio.run(run_coordinator(network, urls, data, method, seed, endpoint))


def _address(text: str) -> tuple[str, str]:
    match = re.fullmatch(r"(.+)=(https?://[^\s/]+\S*)", text)
    if not match:
        raise click.BadParameter(f"{text!r} is not like t1=http://host:8701", param_hint="--node")
    return unicodedata.normalize("NFC", match[1]), match[2]
