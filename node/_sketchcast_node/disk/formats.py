"""Reading a daemon's stored state, which names the version of its format."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from _sketchcast_node.errors import SketchcastError

State = TypeVar("State")


def read_state(
    path: Path, parse: Callable[[dict[str, Any]], State], remedy: str, newest: int = 1
) -> State:
    """`parse` must take every format from 1 to `newest`."""
    try:
        fields = json.loads(path.read_bytes())
        if fields["format"] not in range(1, newest + 1):
            raise SketchcastError(
                f"{path} has format {fields['format']!r}, and this sketchcast reads formats"
                f" up to {newest}; upgrade sketchcast"
            )
        return parse(fields)
    except (ValueError, KeyError, TypeError, AttributeError):  # pydantic's would quote the file
        raise SketchcastError(f"{path} is damaged; {remedy}") from None
