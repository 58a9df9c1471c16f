"""`sketchcast sketch`."""

from pathlib import Path

import click

from _sketchcast_coordinator.client.progress import Progress
from _sketchcast_coordinator.commands._options import FILE, INPUT, out_option
from _sketchcast_node.patch.patching import write_patch
from _sketchcast_node.units import parse_share, parse_size


@click.command("sketch")
@click.argument("file", type=INPUT)
@out_option("patch", required=True, type=FILE, metavar="PATCH", help="Where to write the patch.")
@click.option("--budget", metavar="P%", help="Cover any change to P% of the 4 KiB blocks.")
@click.option("--size", metavar="BYTES", help="Or cover all that fits in this size: 2MB, 512KiB.")
def command(file: Path, patch: Path, budget: str | None, size: str | None) -> None:
    """Write a patch from the new version of FILE alone.

    The patch updates any copy that is near enough, whichever version or damage it has. It is
    about as large as the change that it covers. It suits changes in place: unlike `publish`, it
    cannot follow bytes that an insertion has shifted.

    \b
      sketchcast sketch disk.img -o disk.patch --budget 1%
      sketchcast apply disk.patch old-copy.img
    """
    if (budget is None) == (size is None):
        raise click.UsageError("give either --budget, such as 1%, or --size, such as 2MB")
    share = None if budget is None else parse_share(budget)
    limit = None if size is None else parse_size(size)
    with Progress(file.name) as progress:
        header = write_patch(file, patch, share=share, size=limit, show=progress.show)
    blocks = header.layout.blocks_in(0)
    reach = "It holds the whole file, so it fits any copy."
    if header.covers < blocks:
        scope = "the" if header.layout.segments == 1 else "each segment's"
        reach = (
            f"It covers any change to {header.covers:,} of {scope} {blocks:,} blocks"
            f" ({100 * header.covers / blocks:.3g}%)."
        )
    click.echo(f"Wrote {click.format_filename(patch)}: {header.patch_size:,} bytes. {reach}")
