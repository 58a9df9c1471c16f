"""The text that a command makes from an input: to a file, or else to standard output."""

from pathlib import Path

import click

from _sketchcast_coordinator.commands._options import Command, GivenPath, out_option


def text_out_option(command: Command) -> Command:
    return out_option(
        type=GivenPath(dir_okay=False, allow_dash=True, path_type=Path),
        default="-",
        help="The file to write.  [default: standard output]",
    )(command)


def write_text(text: str, out: Path, origin: str) -> None:
    if out.exists() and Path(origin).exists() and out.samefile(origin):
        raise click.UsageError(f"-o would overwrite the input, {origin}; choose another file.")
    with click.open_file(out, "wb") as file:
        file.write(text.encode())
