"""A node's data folder, and the state in `node.json` with which it restarts on its own."""

import threading
import time
from pathlib import Path
from typing import Any

from pydantic import Field

from _sketchcast_node.config import NodeConfig
from _sketchcast_node.disk.files import remove_leftovers, write_atomically
from _sketchcast_node.disk.formats import read_state
from _sketchcast_node.disk.lock import lock_folder
from _sketchcast_node.planning.view import LocalView, Outcome
from _sketchcast_node.schema import Frozen

_FORMAT = 2


class NodeState(Frozen, extra="ignore"):
    format: int = _FORMAT
    era: int = Field(ge=0, description="When the folder was made, in milliseconds since 1970.")
    config: NodeConfig | None = None
    outcome: Outcome | None = None
    inputs: dict[str, str] = Field(default={}, description="Each in-link's vectors, in hex.")
    cache_enabled: bool = True


class DataFolder:
    def __init__(self, root: Path) -> None:
        self.root, self._path = root, root / "node.json"
        lock_folder(root)
        remove_leftovers(root)
        self._lock = threading.Lock()
        if self._path.exists():
            remedy = "delete it, and the coordinator will seed the node again; its files are kept"
            self.state = read_state(self._path, _parse, remedy, _FORMAT)
        else:
            self.state = NodeState(era=time.time_ns() // 1_000_000)
            self.update()

    def update(self, **changes: Any) -> None:
        """Blocking: store the state with these fields changed."""
        with self._lock:
            state = self.state.model_copy(update=changes)
            self.root.mkdir(parents=True, exist_ok=True)
            write_atomically(self._path, state.model_dump_json(indent=1).encode() + b"\n")
            self.state = state


def _parse(fields: dict[str, Any]) -> NodeState:
    return NodeState.model_validate(_from_format_1(fields) if fields["format"] == 1 else fields)


def _from_format_1(fields: dict[str, Any]) -> dict[str, Any]:
    """In format 1, every node planned, and its view was all that named its links."""
    if old := fields.get("config"):
        view = LocalView.model_validate(old["view"])
        kept = {key: old[key] for key in ("network", "scheme", "unit", "delays", "addresses")}
        fields = fields | {"config": NodeConfig.for_view(view, **kept)}
        if plan := fields.get("plan"):
            fields["outcome"] = Outcome(id=0, view=view.digest, plan=plan, trace=fields["trace"])
    return fields | {"format": _FORMAT}
