"""`sketchcast serve`."""

import asyncio
import os
from pathlib import Path

import click

from _sketchcast_coordinator.client.access import remember
from _sketchcast_coordinator.commands._fleet import bwlimit_option, data_option
from _sketchcast_coordinator.commands._options import DEFAULT_PORT, PORT, setting
from _sketchcast_coordinator.commands._storage import one_copy_option
from _sketchcast_coordinator.service.fleet.addresses import Addresses, find_addresses
from _sketchcast_coordinator.service.fleet.app import Welcome, run_source
from _sketchcast_coordinator.service.login import dashboard_link
from _sketchcast_node.daemon.storage import Storage
from _sketchcast_node.errors import describe
from _sketchcast_node.web.server import Endpoint, start_logging
from _sketchcast_node.web.token import find_token, token_path


@click.command("serve")
@data_option("source", "Holds the published files and the fleet's keys.")
@setting(
    "--host",
    default="127.0.0.1",
    metavar="ADDRESS",
    help="Where to listen; 0.0.0.0 lets other machines join. Beyond loopback, TLS is used.",
)
@setting("--port", type=PORT, default=DEFAULT_PORT, help="One port for replicas and all clients.")
@setting("--advertise", metavar="URL", help="The address that others dial, if it is not --host.")
@bwlimit_option
@one_copy_option
def command(
    data: Path, host: str, port: int, advertise: str | None, bwlimit: int | None, one_copy: bool
) -> None:
    """Run the source of a fleet, and print the line with which other machines join it.

    At the first start it makes the fleet's keys, and the token that publishers need. Your
    `publish`, `remove`, `status`, `invite` and `revoke` on this machine find it without any set-up.
    """
    addresses, token = find_addresses(host, advertise), find_token(create=True)

    def welcome(facts: Welcome) -> None:
        _remember(addresses, facts, token)
        click.echo(_greeting(addresses, facts, token, is_advertised=bool(advertise)))

    start_logging()
    endpoint, storage = Endpoint(host, port, token), Storage(one_copy=one_copy)
    asyncio.run(run_source(data.absolute(), endpoint, addresses, storage, bwlimit, welcome))


def _remember(addresses: Addresses, facts: Welcome, token: str) -> None:
    """Record every URL of this source for the user's other commands.

    The default is the local one, since a machine cannot always reach its public address.
    """
    hosts = (None, *addresses.hosts, *(["localhost"] if addresses.is_loopback else []))
    urls = [addresses.local_url(facts.port, host) for host in hosts]
    urls.append(addresses.public_url(facts.port))
    try:
        remember(dict.fromkeys(urls), token, facts.authority.read_text())
    except (OSError, RuntimeError) as error:
        click.echo(
            f"Warning: cannot record this source as your default: {describe(error)}", err=True
        )


def _greeting(addresses: Addresses, facts: Welcome, token: str, *, is_advertised: bool) -> str:
    url = addresses.public_url(facts.port)
    lines = [f"ready: {url}", f"dashboard: {dashboard_link(url, token)}", ""]
    is_local = addresses.is_loopback and not is_advertised
    if facts.invite:
        how = " on this machine, run this" if is_local else ", run this on it"
        lines += [
            f"To add a replica{how} within 24 hours:",
            "",
            f"  sketchcast join {facts.invite}",
            "",
        ]
    else:
        lines += ["No invite could be made. To add a replica, use `sketchcast invite`.", ""]
    if is_local:
        lines += [
            "This source listens on loopback only. For replicas and publishers on other machines,",
            "start it with --host 0.0.0.0.",
        ]
        return "\n".join(lines)
    origin = "SKETCHCAST_TOKEN" if os.environ.get("SKETCHCAST_TOKEN") else token_path()
    lines += [
        "A publisher on another machine needs these variables:",
        f"  SKETCHCAST_URL={url}",
        f"  SKETCHCAST_TOKEN, with the secret in {origin} here",
    ]
    if url.startswith("https:"):
        lines.append(f"  SKETCHCAST_TLS_CA, with the path of its copy of {facts.authority}")
    return "\n".join(lines)
