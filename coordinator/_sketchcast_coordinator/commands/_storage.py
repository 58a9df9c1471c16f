"""The options that say what a daemon does with its copies: the arguments of a Storage."""

from collections.abc import Callable
from pathlib import Path

import click

from _sketchcast_coordinator.commands._options import FOLDER, Command, setting, together


def one_copy_option(command: Command) -> Command:
    meaning = "Save disk space: keep no second copy of a large file or folder, but rewrite it."
    add: Callable[[Command], Command] = setting("--one-copy", is_flag=True, help=meaning)
    return add(command)


def copy_options(command: Command) -> Command:
    add: Callable[[Command], Command] = together(
        setting(
            "--into",
            metavar="DIR",
            callback=_folder_if_any,
            help="Keep the copy of each published NAME at DIR/NAME.",
        ),
        setting(
            "--run",
            metavar="COMMAND",
            help="Run this shell command after each version is in place. It gets SKETCHCAST_FILE,"
            " SKETCHCAST_PATH and SKETCHCAST_VERSION.",
        ),
    )
    return add(command)


def _folder_if_any(context: click.Context, option: click.Parameter, text: str) -> Path | None:
    return Path(FOLDER.convert(text, option, context)).absolute() if text else None
