"""Copies that are single files: what plain copies and a relay's cache have in common."""

import mmap
import os
import stat
from abc import ABC, abstractmethod
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from _sketchcast_node.coding.layout import Layout
from _sketchcast_node.disk import linux
from _sketchcast_node.disk.files import OpenFile, Staged, mapped, rows_touched
from _sketchcast_node.disk.ranges import Ranges
from _sketchcast_node.disk.reading import PIECE_BYTES, Imprint, digest_of, extents, imprint
from _sketchcast_node.protocol.manifest import Manifest
from _sketchcast_node.store import sketches
from _sketchcast_node.store.ledger import Ledger
from _sketchcast_node.store.places import Places
from _sketchcast_node.store.records import Record
from _sketchcast_node.store.retired import RetiredCopies
from _sketchcast_node.store.sketches import CopyFrame, Known


@dataclass(eq=False)
class Copy:
    """An open copy, as it was when it was opened."""

    file: OpenFile
    imprint: Imprint
    checksum: bytes | None  # if it is verified
    known: Known = field(default_factory=Known)

    @staticmethod
    def of(file: OpenFile) -> "Copy":
        return Copy(file, imprint(os.fstat(file.fd)), None)

    @property
    def size(self) -> int:
        return self.imprint[1]

    @cached_property
    def data(self) -> mmap.mmap | bytes:
        try:
            return mapped(self.file.fd, self.size)
        except ValueError as error:
            raise OSError("the copy was cut short while it was in use") from error

    @cached_property
    def extents(self) -> Ranges:
        return list(extents(self.file.fd, self.size))

    def digest(self) -> bytes:
        ahead = self.size > PIECE_BYTES and linux.idle_cores() > 0
        return digest_of(self.file.fd, self.size, ahead=ahead)

    def frame(self, layout: Layout, width: int, *, coded: bool) -> CopyFrame:
        """The copy cut or padded to fit this layout, in rows of `width` symbols."""
        size = stored_size(layout, width, coded=coded)
        filled = rows_touched(self.extents, layout.blocks, 2 * width)
        # Zeros at the end add nothing to a sketch.
        known = self.known if size >= self.size else Known()
        return CopyFrame(memoryview(self.data)[:size], layout, width, not coded, filled, known)


def stored_size(layout: Layout, width: int, *, coded: bool) -> int:
    return 2 * width * layout.blocks if coded else layout.size


class Copies(ABC):
    """All methods block."""

    def __init__(self, places: Places, ledger: Ledger) -> None:
        self.places, self.ledger = places, ledger
        self.retired = RetiredCopies(places)
        self._known: dict[str, tuple[bytes, Known]] = {}  # by name: a checksum, and its rows

    def open(self, name: str) -> Copy | None:
        """Whatever readable file has this name."""
        try:
            file = OpenFile.at(self.places.target(name))
        except (FileNotFoundError, PermissionError):
            return None
        status = os.fstat(file.fd)
        if not stat.S_ISREG(status.st_mode):
            return None
        record = self.ledger.held(name, imprint(status))
        copy = Copy(file, imprint(status), record.checksum if record else None)
        checksum, known = self._known.get(name, (None, Known()))
        if record and checksum == record.checksum:
            copy.known = known
        return copy

    def verify(self, manifest: Manifest) -> Copy | None:
        """The copy, if it is this version. That is then recorded."""
        name, copy = manifest.name, self.open(manifest.name)
        if copy is None:
            if (held := self.ledger.held(name)) and held.manifest.kind == "file":
                self.ledger.doubt(name)
            return None
        # This may be the retry after wrong rows, so they are derived afresh.
        copy.checksum, copy.known = copy.digest(), Known()
        old, record = self.ledger.get(name), self._expected(manifest)
        self.remember(name, copy)
        if copy.checksum == record.checksum:
            self.confirm(record, copy)
            return copy
        if old and old.manifest.kind == "file" and copy.checksum == old.checksum:
            self.confirm(old, copy)
        else:
            self.ledger.doubt(name)
        return None

    def confirm(self, record: Record, copy: Copy) -> None:
        """Record that the copy, which stays as it is, is this version."""
        self.ledger.confirm(record, copy.imprint)

    def install(
        self, record: Record, staged: Staged, written_at: int, *, keeps_old: bool
    ) -> tuple[Imprint, Path | None]:
        """Put a verified and synced file in place, and record it.

        `written_at` is its mtime before it was verified. Returns its imprint and, if it was asked
        for and possible, a temporary name of the file that was there.
        """
        target = self.places.target(record.manifest.name)
        inode = os.fstat(staged.fd).st_ino
        self._dress(staged, target, record.manifest)
        with self.ledger.replacing(record, inode) as done:
            old = self._swap(staged, target, keeps_old=keeps_old)
            done(placed := (inode, staged.size, written_at, os.fstat(staged.fd).st_ctime_ns))
        return placed, old

    def remember(self, name: str, copy: Copy) -> None:
        """Keep the rows that are known of this copy, now or later, for the next update."""
        assert copy.checksum
        self._known.pop(name, None)
        self._known[name] = copy.checksum, copy.known
        total = 0
        for other, (_, known) in reversed(list(self._known.items())):
            total += known.nbytes
            if total > sketches.MOST_BYTES:
                self._known.pop(other, None)

    def catch_up(self) -> None:
        for _, known in list(self._known.values()):
            known.catch_up()

    def forget(self, name: str) -> None:
        """Drop what was kept to speed up the next update."""
        self._known.pop(name, None)
        self.retired.drop(name)

    @abstractmethod
    def delete(self, name: str) -> None: ...

    @abstractmethod
    def _expected(self, manifest: Manifest) -> Record:
        """The record of a copy that is this version."""

    @abstractmethod
    def _dress(self, staged: Staged, target: Path, manifest: Manifest) -> None:
        """Give a new copy its mode and the like."""

    def _swap(self, staged: Staged, target: Path, *, keeps_old: bool) -> Path | None:
        old = None
        if keeps_old and target.is_file():
            old = staged.exchange(target, published=self.ledger)
        if old is None:
            with ExitStack() as stack:
                with suppress(OSError):  # while it is open, the rename need not wait to free it
                    stack.enter_context(OpenFile.at(target))
                staged.replace(target, durable=False, mode=None, published=self.ledger)
        return old
