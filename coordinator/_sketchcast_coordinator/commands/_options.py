"""Options that several commands share."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])

DEFAULT_PORT = 8700


class Bounded(click.ParamType[Any]):
    """A number whose range shows in an error, and not in --help."""

    def __init__(self, name: str, numbers: click.IntRange | click.FloatRange) -> None:
        self.name, self._numbers = name, numbers
        numbers.name = "whole number" if isinstance(numbers, click.IntRange) else "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return self._numbers.convert(value, param, ctx)


class GivenPath(click.Path):
    """Refuses the empty string of an unset shell variable, which Path takes for `.`."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value == "":
            self.fail("it is empty; give a path.", param, ctx)
        return super().convert(value, param, ctx)


FILE = GivenPath(dir_okay=False, readable=False, path_type=Path)
INPUT = click.Path(exists=True, dir_okay=False, path_type=Path)
FOLDER = GivenPath(file_okay=False, path_type=Path)
PORT = Bounded("port", click.IntRange(0, 65535))

option = partial(click.option, show_default=True)
out_option = partial(click.option, "-o", "--out")


def setting(flag: str, **details: Any) -> Callable[[Command], Command]:
    """An option that a SKETCHCAST_* variable can also give."""
    variable = "SKETCHCAST_" + flag.removeprefix("--").upper().replace("-", "_")
    return option(flag, envvar=variable, show_envvar=True, **details)


def together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def add(command: Command) -> Command:
        for each in reversed(options):
            command = each(command)
        return command

    return add


def url_option(meaning: str) -> Callable[[Command], Command]:
    local = f"http://127.0.0.1:{DEFAULT_PORT}"

    def default() -> str:
        from _sketchcast_coordinator.client.access import default_url  # loads the HTTP client

        return default_url() or local

    shown = f"that of your last `serve`, or {local}"
    return setting("--url", default=default, show_default=shown, metavar="URL", help=meaning)


def planning_options(
    declare: Callable[..., Any] = option, *, exact: bool = False
) -> Callable[[Command], Command]:
    methods = ["proximal", "paper", *(["exact"] if exact else [])]
    return together(
        declare(
            "--method",
            type=click.Choice(methods, case_sensitive=False),
            default="proximal",
            help=f"How the nodes plan{'; exact is a central solver' if exact else ''}.",
        ),
        declare(
            "--seed",
            type=Bounded("n", click.IntRange(0, 2**63 - 1)),
            default=0,
            help="The same seed gives the same plan.",
        ),
    )


def listening_options(port: int) -> Callable[[Command], Command]:
    """The options that become the fields of an Endpoint, all but its token."""
    return together(
        setting("--host", default="127.0.0.1", metavar="ADDRESS", help="Where to listen."),
        setting("--port", type=PORT, default=port, help="The port for REST and other daemons."),
        setting("--tls-cert", type=FILE, help="Serve over TLS with this PEM certificate."),
        setting("--tls-key", type=FILE, help="Its key, if that is in another file."),
        setting("--tls-ca", type=FILE, help="Trust this certificate when dialling nodes."),
    )
