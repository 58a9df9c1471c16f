"""`sketchcast apply`."""

from pathlib import Path

import click

from _sketchcast_coordinator.client.progress import Progress
from _sketchcast_coordinator.commands._options import FILE, INPUT, out_option
from _sketchcast_node.patch.patching import apply_patch


@click.command("apply")
@click.argument("patch", type=INPUT)
@click.argument("file", type=INPUT)
@out_option(type=FILE, metavar="OUT", help="Write the new version here, and leave FILE as it is.")
def command(patch: Path, file: Path, out: Path | None) -> None:
    """Bring FILE up to date with a PATCH from `sketchcast sketch`.

    The result is checked against the new version's digest, then put in place in one step. If the
    patch is damaged, or too small for this copy, nothing changes.
    """
    with Progress(file.name) as progress:
        mended = apply_patch(patch, file, out, progress.show)
    name = click.format_filename(out or file)
    if mended is None:
        click.echo(f"{name} is already up to date.")
    else:
        blocks = "1 block" if mended == 1 else f"{mended:,} blocks"
        click.echo(f"{'Wrote' if out else 'Updated'} {name}: {blocks} changed, digest verified.")
