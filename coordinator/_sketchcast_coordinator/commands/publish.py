"""`sketchcast publish`."""

import os
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

import click

from _sketchcast_coordinator.client.access import connect
from _sketchcast_coordinator.client.publishing import Publisher
from _sketchcast_coordinator.client.watching import watch
from _sketchcast_coordinator.commands._delivery import tell, tell_outcome, waiting_options
from _sketchcast_coordinator.commands._options import GivenPath, option, url_option
from _sketchcast_node.capture.exclusion import Exclusion
from _sketchcast_node.names import check_file_name
from _sketchcast_node.units import parse_share


@click.command("publish")
@click.argument("path", type=GivenPath(allow_dash=True, readable=False))
@url_option("The coordinator, or the source.")
@click.option("--name", metavar="NAME", help="The name to publish under.  [default: PATH's own]")
@click.option(
    "--exclude",
    multiple=True,
    metavar="PATTERN",
    help="Leave this out of a folder: '*.tmp', '.git', 'build/cache'. May be repeated.",
)
@click.option(
    "--allow-empty", is_flag=True, help="Let an empty folder replace one that holds something."
)
@click.option("--watch", "keep_on", is_flag=True, help="Keep running, and publish every change.")
@option(
    "--budget",
    default="auto",
    metavar="auto|P%",
    help="For a file that changes in place: send enough at once for a change to P% of its blocks."
    " A larger change still arrives, after a round trip, but a file that shifted goes whole.",
)
@waiting_options
def command(
    path: str,
    url: str,
    name: str | None,
    exclude: tuple[str, ...],
    allow_empty: bool,
    keep_on: bool,
    budget: str,
    wait: str,
    timeout: float,
    as_json: bool,
) -> None:
    """Publish a version of PATH, and wait until the terminals have verified and stored it.

    PATH is a file, a folder, a block device, or - for standard input. A file that changes while
    it is read is read again, and a live SQLite database goes out as a consistent snapshot.
    In their copy of a folder, terminals delete whatever the published one lacks.

    The token comes from SKETCHCAST_TOKEN, or from where `sketchcast serve` or `up` left it.
    """
    _check_input(path, name, keep_on)
    _check_patterns(exclude, path)
    if budget.strip().lower() != "auto":
        parse_share(budget)
    # Not the name that a link leads to, which may be another with each release.
    name = check_file_name(
        Path(os.path.normpath(Path(path).absolute())).name if name is None else name
    )
    exclusion = Exclusion(exclude)
    publisher = Publisher(
        connect(url), Path(path), name, budget, timeout, wait, exclusion, allow_empty, _warn
    )
    if keep_on:
        with suppress(KeyboardInterrupt):
            watch(publisher, partial(tell, as_json=as_json))
    elif path == "-":
        tell_outcome(partial(publisher.publish_stream, sys.stdin.fileno()), as_json=as_json)
    else:
        tell_outcome(publisher.publish, as_json=as_json)


def _check_input(path: str, name: str | None, keep_on: bool) -> None:
    if path != "-":
        if not keep_on and not Path(path).exists():
            raise click.UsageError(f"{path!r} does not exist, so nothing was published.")
    elif name is None:
        raise click.UsageError("standard input has no name; give one with --name.")
    elif keep_on:
        raise click.UsageError("--watch needs a file or a folder, and not standard input.")
    elif sys.stdin is None or sys.stdin.isatty():
        raise click.UsageError("nothing is piped to standard input.")


def _check_patterns(patterns: tuple[str, ...], path: str) -> None:
    """A pattern that starts with the folder's own path would silently exclude nothing."""
    for pattern in patterns:
        for top in (Path(path), Path(path).absolute()):
            if top.name and top in Path(pattern).parents:
                inside = Path(pattern).relative_to(top)
                if not os.path.lexists(top / str(top).lstrip("/")):
                    raise click.UsageError(
                        f"a pattern starts at the folder's top, so write --exclude '/{inside}'."
                    )


def _warn(text: str) -> None:
    click.echo(f"Warning: {text}", err=True)
