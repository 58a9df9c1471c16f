"""What a path holds, be it a file, a folder or a device: taking a version, and noticing the next.

Changes are noticed in two ways. `state` is cheap, and moves with nearly every write. An *audit*
reads again whatever could have changed without moving it, and is due rarely enough to cost little.
"""

import math
import os
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from _sketchcast_node.capture.exclusion import Exclusion
from _sketchcast_node.capture.snapshot import (
    Identity,
    Snapshot,
    device_snapshot,
    snapshot,
    state_of,
    stream_snapshot,
)
from _sketchcast_node.capture.writers import FileSystems, is_mounted
from _sketchcast_node.disk.reading import SQLITE_SIDECARS
from _sketchcast_node.errors import SketchcastError

if TYPE_CHECKING:
    from _sketchcast_node.alignment.dialogue import Answerer
    from _sketchcast_node.capture.events import Events
    from _sketchcast_node.capture.folder import Scanner

_AUDIT_SECONDS = 5.0
_AUDIT_SPACING = 120  # times the last audit's processor time, so audits take under 1% of a core
_POLLED_DATABASES = 2  # of a folder's at a time, in turn, beside those whose logs were touched

Show = Callable[[str], None]


@dataclass(frozen=True)
class Captured:
    """One version. A file is the first `size` bytes of `fd`; a folder has an answerer."""

    kind: Literal["file", "folder"]
    size: int
    digest: bytes
    release: Callable[[], object]  # to be called as soon as no more bytes are needed
    mode: int | None = None
    fd: int | None = None
    answerer: "Answerer | None" = None
    has_no_files: bool = False  # of a folder, at any depth
    is_empty_folder: bool = False  # it has no subfolders or links either

    @classmethod
    def of(cls, taken: Snapshot) -> "Captured":
        return cls("file", taken.size, taken.digest, taken.release, taken.mode, taken.fd)

    @property
    def identity(self) -> object:
        """Equal for two versions that would leave a terminal the same."""
        return self.digest, self.mode


@contextmanager
def capture_stream(fd: int, subject: str, arrived: Callable[[int], None]) -> Iterator[Captured]:
    with stream_snapshot(fd, subject, arrived) as taken:
        yield Captured.of(taken)


class Subject:
    """With `is_watched`, it listens for changes from the first version on."""

    def __init__(
        self, path: Path, exclusion: Exclusion, warn: Callable[[str], None], *, is_watched: bool
    ) -> None:
        self._path, self._exclusion, self._warn = path, exclusion, warn
        self._is_watched = is_watched
        self._previous: Identity | None = None
        self._scanner: Scanner | None = None
        self._events: Events | None = None
        self._changes = 0  # heard of in the folder
        self._audit_at: float | None = None
        self._said = ""

    def close(self) -> None:
        for part in (self._scanner, self._events):
            if part:
                part.close()

    def state(self) -> object:
        """None while there is nothing at the path."""
        try:
            status = self._path.stat()
            if stat.S_ISDIR(status.st_mode):
                self._changes += self._has_news()
                return status.st_dev, status.st_ino, self._changes
            return status.st_dev, state_of(self._path)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def is_audit_due(self) -> bool:
        return self._audit_at is not None and time.monotonic() >= self._audit_at

    @contextmanager
    def capture(self, show: Show = lambda _: None, attempt: int = 0) -> Iterator[Captured]:
        """Is an audit if one is due. `attempt` counts the tries that failed through a change."""
        mode = self._path.stat().st_mode
        with ExitStack() as stack:
            if stat.S_ISDIR(mode):
                yield self._folder(show, attempt, stack)
            elif stat.S_ISBLK(mode):
                yield self._device(show, stack)
            elif stat.S_ISREG(mode):
                yield self._file(show, stack)
            else:
                raise SketchcastError(
                    f"{self._path} is not a regular file, a folder or a block device; to publish"
                    " what a pipe gives, use `sketchcast publish - --name NAME`"
                )

    def _file(self, show: Show, stack: ExitStack) -> Captured:
        show("reading")
        taken = stack.enter_context(
            snapshot(self._path, self._previous, ahead=not self._is_watched)
        )
        if self._is_watched:
            self._previous = Identity(taken.size, taken.digest)
            self._plan_audit(math.inf if self._is_certain(taken) else taken.read_seconds)
        return Captured.of(taken)

    def _is_certain(self, taken: Snapshot) -> bool:
        if taken.is_copy:  # of a database in WAL mode, whose state counts its commits
            return taken.is_settled
        status = os.fstat(taken.fd)
        return taken.is_settled and FileSystems().is_watertight(taken.fd, status, status.st_uid)

    def _device(self, show: Show, stack: ExitStack) -> Captured:
        if is_mounted(self._path):
            self._warn_once(
                f"{self._path} is mounted or in use, so its copies may be as after a crash;"
                " unmount it, or publish a snapshot of it"
            )
        show("reading")
        taken = stack.enter_context(device_snapshot(self._path))
        self._plan_audit(taken.read_seconds)
        return Captured.of(taken)

    def _folder(self, show: Show, attempt: int, stack: ExitStack) -> Captured:
        from _sketchcast_node.capture.events import Events
        from _sketchcast_node.capture.folder import Scanner
        from _sketchcast_node.capture.members import FolderAnswerer

        self._scanner = self._scanner or Scanner(self._path, self._exclusion, self._warn)
        if self._is_watched:
            self._events = self._events or Events()
        listen = self._events.listen if self._events else lambda path, fd: None
        is_audit, began = self.is_audit_due(), time.process_time()
        listing, members = stack.enter_context(
            self._scanner.scan(attempt=attempt, is_audit=is_audit, show=show, entering=listen)
        )
        size, digest = listing.size, listing.digest
        if is_audit or self._audit_at in (None, math.inf):
            self._plan_audit(time.process_time() - began)
        if self._events:
            self._events.sweep()
            if self._events.fault:
                self._warn_once(
                    f"cannot listen to all of {self._path} ({self._events.fault}), so changes"
                    " will be noticed late"
                )
        return Captured(
            *("folder", size, digest, stack.close),
            answerer=FolderAnswerer(listing, members),
            has_no_files=not listing.file_count,
            is_empty_folder=not listing.file_count
            and all(entry.name == b"lost+found" for entry in listing.folders[b""].entries()),
        )

    def _has_news(self) -> bool:
        """Of the folder. Databases are polled: a commit's end causes no event."""
        if not (self._scanner and self._events):
            return False
        databases, has_news = self._scanner.databases, False
        polled = set(islice(databases, _POLLED_DATABASES))
        for path, is_folder in self._events.heard():
            base, dash, end = path.rpartition(b"-")
            if base in databases and os.fsdecode(dash + end) in SQLITE_SIDECARS:
                polled.add(base)
            elif not has_news:
                has_news = not (path and self._exclusion.covers(path, is_folder=is_folder))
        for path in polled:
            before = databases.pop(path)  # and so to the back of the queue
            with suppress(OSError):
                databases[path] = state_of(self._path / os.fsdecode(path))
            has_news |= databases.get(path) != before
        return has_news

    def _plan_audit(self, seconds: float) -> None:
        if self._is_watched:
            self._audit_at = time.monotonic() + max(_AUDIT_SECONDS, _AUDIT_SPACING * seconds)

    def _warn_once(self, text: str) -> None:
        if text != self._said:
            self._said = text
            self._warn(text)
