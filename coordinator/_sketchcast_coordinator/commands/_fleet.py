"""Options that `serve` and `join` share."""

import os
import re
from collections.abc import Callable
from pathlib import Path

import click

from _sketchcast_coordinator.commands._options import FOLDER, Command, setting
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.units import narrow, parse_size

_SLOWEST = 10_000  # bytes per second


def data_option(name: str, meaning: str) -> Callable[[Command], Command]:
    def default() -> Path:
        home = os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share"
        return Path(home, "sketchcast", name)

    shown = f"~/.local/share/sketchcast/{name}"
    return setting(
        "--data", type=FOLDER, metavar="DIR", default=default, show_default=shown, help=meaning
    )


def _parse_rate(_context: object, _option: object, text: str | None) -> int | None:
    """Bytes per second. None for no limit."""
    if not text:
        return None
    match = re.fullmatch(r"(.*?)((?i:bits?)|bps|b(?=/s))?(?:/s|ps)?", narrow(text).strip())
    try:
        rate = parse_size(match[1] if match else text) // (8 if match and match[2] else 1)
    except SketchcastError:
        raise click.BadParameter(f"{text!r} is not a rate such as 2MB/s or 100Mbit/s") from None
    if rate < _SLOWEST and re.search("[1-9]", narrow(text)):
        raise click.BadParameter(
            f"{text!r} is {rate} bytes a second; give at least 10kB/s, or 0 for no limit"
        )
    return rate or None


bwlimit_option = setting(
    "--bwlimit",
    metavar="RATE",
    callback=_parse_rate,
    help="The most that this node sends, and that it receives, such as 2MB/s or 100Mbit/s.",
)
