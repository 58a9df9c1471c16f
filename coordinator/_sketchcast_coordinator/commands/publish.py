"""`sketchcast publish`."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from _sketchcast_coordinator.client.api import Api
from _sketchcast_coordinator.client.display import published_line
from _sketchcast_coordinator.client.publishing import Publisher
from _sketchcast_coordinator.commands._options import INPUT, Bounded, url_option
from _sketchcast_node.names import check_file_name
from _sketchcast_node.units import parse_share
from _sketchcast_node.web.token import find_token


@click.command("publish")
@click.argument("file", type=INPUT)
@url_option("The coordinator, or the source.")
@click.option(
    "--name", metavar="NAME", help="The file's name at the terminals.  [default: its own]"
)
@click.option(
    "--budget",
    default="auto",
    metavar="auto|P%",
    show_default=True,
    help="Push enough for a change to P% of the blocks, or what recent versions needed."
    " A larger change still arrives, after a round trip.",
)
@click.option(
    "--timeout",
    type=Bounded("seconds", click.FloatRange(2, 86400)),
    default=30,
    show_default=True,
    help="Fail after this long without progress at any node.",
)
@click.option("--watch", is_flag=True, help="Keep running, and publish after every change.")
@click.option("--json", "as_json", is_flag=True, help="Print a JSON object for each version.")
def command(
    file: Path, url: str, name: str | None, budget: str, timeout: float, watch: bool, as_json: bool
) -> None:
    """Send a version of FILE, and wait until every terminal has verified and stored it.

    A file that changes while it is read is read again, and a live SQLite database goes out as a
    consistent snapshot. The token comes from SKETCHCAST_TOKEN, or from where `sketchcast up` left
    it.
    """

    def show(answer: Any) -> None:
        click.echo(json.dumps(answer) if as_json else published_line(answer))

    if budget.strip().lower() != "auto":
        parse_share(budget)
    name = check_file_name(file.name if name is None else name)
    publisher = Publisher(Api(url, find_token()), file, name, budget, timeout)
    if watch:
        with suppress(KeyboardInterrupt):
            publisher.watch(show, lambda error: click.echo(f"Warning: {error}", err=True))
    else:
        show(publisher.publish())
