"""`sketchcast remove`."""

from functools import partial

import click

from _sketchcast_coordinator.client.access import connect
from _sketchcast_coordinator.client.publishing import remove
from _sketchcast_coordinator.commands._delivery import tell_outcome, waiting_options
from _sketchcast_coordinator.commands._options import url_option
from _sketchcast_node.names import check_file_name


@click.command("remove")
@click.argument("name")
@url_option("The coordinator, or the source.")
@waiting_options
def command(name: str, url: str, wait: str, timeout: float, as_json: bool) -> None:
    """Delete the published file or folder NAME at the source and at every node.

    A node that is off deletes it when it returns. The original that you published stays, and the
    name can be published again.
    """
    name = check_file_name(name.rstrip("/"))  # a shell completes a folder's name with a slash
    tell_outcome(partial(remove, connect(url), name, timeout, wait), as_json=as_json)
