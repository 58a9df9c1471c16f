"""`sketchcast revoke`."""

from urllib.parse import quote

import click

from _sketchcast_coordinator.client.fleet import ask_source
from _sketchcast_coordinator.commands._options import url_option
from _sketchcast_node.names import typed_node_name


@click.command("revoke")
@click.argument("name")
@url_option("The source.")
def command(name: str, url: str) -> None:
    """Remove the replica NAME from the fleet for good.

    It keeps its files, and gets no version that is published after this has exited.
    """
    name = typed_node_name(name)
    answer = ask_source(url, "DELETE", f"nodes/{quote(name, safe='')}")
    click.echo(f"revoked {name}")
    if invite := answer["open_invite"]:
        click.echo(
            "Note: its invite is still open, so it could join under another name;"
            f" `sketchcast invite --withdraw {invite}` prevents that.",
            err=True,
        )
