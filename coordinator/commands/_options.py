"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])

DEFAULT_PORT = 8700


def setting(flag: str, **details: Any) -> Callable[[Command], Command]:
    """An option that a SKETCHCAST_* variable can also give."""
    variable = "SKETCHCAST_" + flag.removeprefix("--").upper().replace("-", "_")
    return click.option(flag, envvar=variable, show_envvar=True, show_default=True, **details)


def together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def add(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return add


_FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)


def url_option(command: Command) -> Command:
    default = f"http://127.0.0.1:{DEFAULT_PORT}"
    return setting("--url", default=default, help="The coordinator, or a node.")(command)


def planning_options(command: Command) -> Command:
    methods = click.Choice(["proximal", "paper"], case_sensitive=False)
    return together(
        setting("--method", type=methods, default="proximal", help="The nodes' step rule."),
        setting("--seed", type=click.IntRange(0, 2**63 - 1), default=0, help="For every draw."),
    )(command)


def listening_options(port: int) -> Callable[[Command], Command]:
    """The arguments of an Endpoint, but for the token."""
    return together(
        setting("--host", default="127.0.0.1", help="The address to listen on."),
        setting("--port", type=click.IntRange(0, 65535), default=port, help="The port."),
        setting("--tls-cert", type=_FILE, help="Serve over TLS with this PEM certificate."),
        setting("--tls-key", type=_FILE, help="Its key, if that is in another file."),
        setting("--tls-ca", type=_FILE, help="Trust this certificate when dialling nodes."),
    )
