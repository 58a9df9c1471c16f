"""Reading a daemon's stored state, which names the version of its format."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from _sketchcast_node.errors import SketchcastError

FOLDER_FORMAT = 1

State = TypeVar("State")


def read_state(path: Path, parse: Callable[[dict[str, Any]], State], remedy: str) -> State:
    try:
        fields = json.loads(path.read_bytes())
        if fields["format"] != FOLDER_FORMAT:
            raise SketchcastError(
                f"{path} has format {fields['format']!r}, and this sketchcast reads format"
                f" {FOLDER_FORMAT}; upgrade sketchcast"
            )
        return parse(fields)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise SketchcastError(f"{path} is damaged; {remedy}") from error
