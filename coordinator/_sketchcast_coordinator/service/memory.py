"""What the coordinator remembers of its nodes across its own restarts, in `seen.json`.

Nodes that are up tell their status again, so this matters for those that are off. Losing the file
loses nothing but their last state.
"""

import logging
from pathlib import Path
from typing import Literal

from _sketchcast_coordinator.service.lag import Times
from _sketchcast_node.disk.files import write_atomically
from _sketchcast_node.disk.formats import read_state
from _sketchcast_node.errors import SketchcastError, describe
from _sketchcast_node.protocol.rest import FileStatus
from _sketchcast_node.schema import Frozen

log = logging.getLogger("sketchcast")

_FILE = "seen.json"


class Seen(Frozen, extra="ignore"):
    last_seen: float | None = None
    last_error: str | None = None
    last_error_at: float | None = None
    files: list[FileStatus] = []


class Memory(Frozen, extra="ignore"):
    format: Literal[1] = 1
    nodes: dict[str, Seen] = {}
    times: Times = {}

    @classmethod
    def load(cls, folder: Path) -> "Memory":
        try:
            return read_state(folder / _FILE, cls.model_validate, "it will be written anew")
        except FileNotFoundError:
            pass
        except (SketchcastError, OSError) as error:
            log.warning("%s", describe(error))
        return cls()

    def save(self, folder: Path) -> None:
        try:
            write_atomically(folder / _FILE, self.model_dump_json().encode() + b"\n")
        except OSError as error:
            log.warning("cannot store when the nodes were last seen: %s", describe(error))
