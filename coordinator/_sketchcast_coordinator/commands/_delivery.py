"""What `publish` and `remove` share: whom to wait for, and how the outcome is told."""

import json
from collections.abc import Callable
from typing import Any

import click

from _sketchcast_coordinator.client.outcome import published_line
from _sketchcast_coordinator.client.publishing import partial_answer
from _sketchcast_coordinator.commands._options import Bounded, option, together
from _sketchcast_node.errors import SketchcastError

waiting_options = together(
    option(
        "--wait",
        type=click.Choice(["all", "connected", "none"], case_sensitive=False),
        default="all",
        help="Which terminals to wait for. The others catch up on their own.",
    ),
    option(
        "--timeout",
        type=Bounded("seconds", click.FloatRange(2, 86400)),
        default=30,
        help="Fail after this long without progress at any node.",
    ),
    click.option("--json", "as_json", is_flag=True, help="Print the outcome as a JSON object."),
)


def tell(answer: Any, *, as_json: bool) -> None:
    click.echo(json.dumps(answer) if as_json else published_line(answer))


def tell_outcome(deliver: Callable[[], Any], *, as_json: bool) -> None:
    """Deliver and print. If only the wait fails, --json prints its object before the error."""
    try:
        tell(deliver(), as_json=as_json)
    except SketchcastError as error:
        if as_json and (answer := partial_answer(error)):
            tell(answer, as_json=True)
        raise
