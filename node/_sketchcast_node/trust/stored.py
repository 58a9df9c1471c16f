"""The folder `fleet/` in a daemon's data folder, and its JSON files, which name their format."""

from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel

from _sketchcast_node.disk.formats import read_state
from _sketchcast_node.trust.private import write_private

FLEET_FOLDER = "fleet"
ROSTER_FILE = "roster.json"  # only a source has this one
MEMBERSHIP_FILE = "membership.json"  # and only a replica this one

Model = TypeVar("Model", bound=BaseModel)


def load(path: Path, model: type[Model], remedy: str) -> Model:
    return read_state(path, model.model_validate, remedy, model.model_fields["format"].default)


def save(path: Path, state: BaseModel) -> None:
    write_private(path, state.model_dump_json(indent=1).encode() + b"\n")
