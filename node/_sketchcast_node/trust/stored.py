"""The folder `fleet/` in a daemon's data folder, and its JSON files, which name their format."""

import json
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel

from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.trust.private import write_private

FLEET_FOLDER = "fleet"
ROSTER_FILE = "roster.json"  # only a source has this one
MEMBERSHIP_FILE = "membership.json"  # and only a replica this one

Model = TypeVar("Model", bound=BaseModel)


def load(path: Path, model: type[Model], remedy: str) -> Model:
    readable = model.model_fields["format"].default
    try:
        fields = json.loads(path.read_bytes())
        if fields["format"] != readable:
            raise SketchcastError(
                f"{path} has format {fields['format']!r}, and this sketchcast reads format"
                f" {readable}; upgrade sketchcast"
            )
        return model.model_validate(fields)
    except (ValueError, KeyError, TypeError):  # pydantic's message would quote the file
        raise SketchcastError(f"{path} is damaged; {remedy}") from None


def save(path: Path, state: BaseModel) -> None:
    write_private(path, state.model_dump_json(indent=1).encode() + b"\n")
