"""What the coordinator knows of one node: all that the node has reported, also while it is away."""

import time
from collections.abc import Mapping
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from pydantic import BaseModel, ValidationError

from _sketchcast_node.errors import ProtocolError
from _sketchcast_node.limits import MAX_NAMES
from _sketchcast_node.planning.view import NodePlan
from _sketchcast_node.protocol.control import Change, Fields, first_fault
from _sketchcast_node.protocol.rest import FileStatus, LinkStatus, NodeStatus

Entry = TypeVar("Entry", bound=BaseModel)

_MOST_ENTRIES = 3 * MAX_NAMES  # the most that a node takes from its neighbours
# Most terminals say the same of a name, so equal entries are kept once for all of them.
_SHARED: WeakValueDictionary[tuple[object, ...], Any] = WeakValueDictionary()


class Mirror:
    def __init__(self) -> None:
        self.facts: NodeStatus | None = None  # without links and files; None until it has reported
        self.files: dict[str, FileStatus] = {}  # removed names too
        self.links: dict[str, LinkStatus] = {}
        self.plan: NodePlan | None = None
        self.plan_id: object = None  # the same at all nodes that planned together
        # Versions that the node has told the source of, but not yet the coordinator.
        self.vouched: dict[str, FileStatus] = {}
        self.last_seen: float | None = None  # when its last control channel closed
        self.last_error: str | None = None
        self.last_error_at: float | None = None

    @property
    def status(self) -> NodeStatus | None:
        parts = {"links": list(self.links.values()), "files": self.listed_files()}
        return self.facts and self.facts.model_copy(update=parts)

    def file(self, name: str) -> FileStatus | None:
        return self.vouched.get(name) or self.files.get(name)

    def listed_files(self) -> list[FileStatus]:
        files = sorted((self.files | self.vouched).items())
        return [file for _, file in files if file.kind != "removed"]

    def note_error(self, text: str) -> None:
        self.last_error, self.last_error_at = text, time.time()

    def apply(self, change: Change, *, is_first: bool) -> None:
        """The first Change on a connection replaces all that was known."""
        before = {} if is_first or not self.facts else dict(self.facts)
        try:
            facts = NodeStatus.model_validate(before | change.node | {"links": [], "files": []})
            files = _changed({} if is_first else self.files, change.files, FileStatus)
            links = _changed({} if is_first else self.links, change.links, LinkStatus)
            if is_first or "plan" in change.node:
                plan = change.node.get("plan")
                self.plan = NodePlan.model_validate(plan) if plan else None
        except ValidationError as error:
            raise ProtocolError(f"its status is malformed: {first_fault(error)}") from error
        self.plan_id = change.node.get("plan_id", None if is_first else self.plan_id)
        for name in change.files:
            file, old = files.get(name), self.files.get(name)
            self.vouched.pop(name, None)
            if file and file.error and not (old and old.error == file.error):
                self.note_error(f"{name}: {file.error}")
        if facts.error and not (self.facts and self.facts.error == facts.error):
            self.note_error(facts.error)
        if is_first:
            self.vouched.clear()
        self.facts, self.files, self.links = facts, files, links


def _changed(
    entries: dict[str, Entry], changes: Mapping[str, Fields | None], model: type[Entry]
) -> dict[str, Entry]:
    entries = dict(entries) if changes else entries
    for key, fields in changes.items():
        old = entries.pop(key, None)
        if fields is not None:
            entry = model.model_validate((vars(old) if old else {}) | fields)
            entries[key] = _SHARED.setdefault((model, *vars(entry).values()), entry)
    if len(entries) > _MOST_ENTRIES:
        raise ProtocolError(f"its status lists more than {_MOST_ENTRIES} files or links")
    return entries
