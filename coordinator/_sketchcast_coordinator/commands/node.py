"""`sketchcast node`."""

import asyncio
from pathlib import Path
from typing import Any

import click

from _sketchcast_coordinator.commands._options import (
    DEFAULT_PORT,
    FOLDER,
    listening_options,
    setting,
)
from _sketchcast_coordinator.commands._storage import copy_options, one_copy_option
from _sketchcast_node.daemon.app import run_node
from _sketchcast_node.daemon.storage import Storage
from _sketchcast_node.names import typed_node_name
from _sketchcast_node.web.server import Endpoint, start_logging
from _sketchcast_node.web.token import find_token


@click.command("node")
@setting(
    "--data",
    type=FOLDER,
    metavar="DIR",
    required=True,
    help="Holds the node's state. Without --into, copies go to DIR/files/.",
)
@setting("--name", metavar="NAME", help="Refuse to act as any other node of the topology.")
@copy_options
@one_copy_option
@listening_options(DEFAULT_PORT + 1)
def command(
    data: Path,
    name: str | None,
    into: Path | None,
    run: str | None,
    one_copy: bool,
    **listening: Any,
) -> None:
    """Run one node of a topology. For a fleet, use `serve` and `join` instead.

    It waits for a coordinator to tell it its links, and from then on restarts without one. The
    cluster's token comes from SKETCHCAST_TOKEN, or the file that SKETCHCAST_TOKEN_FILE names.
    """
    name = typed_node_name(name) if name else None
    endpoint = Endpoint(token=find_token(), **listening)
    start_logging()
    asyncio.run(run_node(data, name, endpoint, Storage(into, run, one_copy)))
