"""`sketchcast join`."""

import asyncio
import json
import os
import signal
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from _sketchcast_coordinator.commands._fleet import bwlimit_option, data_option
from _sketchcast_coordinator.commands._options import setting
from _sketchcast_coordinator.commands._storage import copy_options, one_copy_option
from _sketchcast_node.daemon.joining import require_membership, settle
from _sketchcast_node.daemon.replica import Replica, open_folder
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.names import typed_node_name
from _sketchcast_node.store.folder import DataFolder
from _sketchcast_node.trust.enrolment import MAX_PATTERN_BYTES
from _sketchcast_node.trust.invites import Invite, parse_invite
from _sketchcast_node.trust.membership import ReplicaFolder, relay_address
from _sketchcast_node.web.server import start_logging


@click.command("join")
@click.argument("invite", envvar="SKETCHCAST_INVITE", required=False)
@data_option("replica", "Holds the key and settings. Without --into, copies go to DIR/files/.")
@setting("--name", metavar="NAME", help="This replica's name.  [default: the host's name]")
@copy_options
@setting("--relay", metavar="HOST:PORT", help="Also feed other replicas, which dial this address.")
@setting(
    "--only",
    multiple=True,
    metavar="PATTERN",
    help="Keep only the published names that match, such as 'models-*'. May be repeated.",
)
@bwlimit_option
@one_copy_option
@click.pass_context
def command(
    context: click.Context, /, invite: str | None, data: Path, name: str | None, **flags: Any
) -> None:
    """Join a fleet as a replica, and keep a copy of what it publishes.

    INVITE comes from `sketchcast serve` or `sketchcast invite`, and may be given in
    SKETCHCAST_INVITE. A replica needs no token and, without --relay, no open port.

    The settings are stored, so later `join --data DIR` alone resumes. A flag that is given again
    replaces its setting. An empty --into, --run, --relay or --only clears it, as do --bwlimit 0
    and SKETCHCAST_ONE_COPY=0.
    """
    os.environ.pop("SKETCHCAST_INVITE", None)
    parsed = parse_invite(invite) if invite else None
    name = typed_node_name(name) if name else None
    given = {
        flag: value
        for flag, value in _checked(flags).items()
        if context.get_parameter_source(flag) != ParameterSource.DEFAULT
    }
    if parsed is None:
        require_membership(ReplicaFolder(data))  # fails before a data folder is made
    start_logging()
    asyncio.run(_run(open_folder(data.absolute()), parsed, name, given))


async def _run(
    data: DataFolder, invite: Invite | None, name: str | None, given: dict[str, Any]
) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # the data folder survives any sudden end
        asyncio.get_running_loop().add_signal_handler(number, os._exit, 0)
    membership = await settle(ReplicaFolder(data.root), invite, name, given)
    await Replica(data, membership).run()


def _checked(flags: dict[str, Any]) -> dict[str, Any]:
    only = tuple(filter(None, flags["only"]))
    if len(json.dumps(only)) > MAX_PATTERN_BYTES:
        raise SketchcastError(f"the patterns of --only may take {MAX_PATTERN_BYTES} bytes in all")
    if any("/" in pattern for pattern in only):
        raise SketchcastError("--only matches published names, which hold no slash")
    if flags["relay"]:
        relay_address(flags["relay"])
    return flags | {"only": only, "relay": flags["relay"] or None, "run": flags["run"] or None}
