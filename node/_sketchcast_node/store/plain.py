"""Plain files at the source and at terminals, which other programs read and operators adjust."""

import os
import stat
from contextlib import suppress
from pathlib import Path

from _sketchcast_node.disk.files import OpenFile, Staged, hidden_name, sync_folder
from _sketchcast_node.disk.sidecars import has_journal, remove_sidecars
from _sketchcast_node.disk.walking import remove_tree
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.protocol.manifest import Manifest
from _sketchcast_node.store.copies import Copies, Copy
from _sketchcast_node.store.ledger import Ledger
from _sketchcast_node.store.places import Places
from _sketchcast_node.store.records import Record
from _sketchcast_node.store.trees.swap import make_movable


class PlainCopies(Copies):
    def __init__(self, places: Places, ledger: Ledger) -> None:
        super().__init__(places, ledger)
        self.just_hashed: set[str] = set()  # uploads, until they are first served

    def stage(self) -> Staged:
        """An empty file for an upload whose name is not known here."""
        self.places.make()
        return Staged(self.places.folder, aside=self.places.aside(self.places.folder / "any"))

    def put(self, staged: Staged, manifest: Manifest) -> None:
        """Install a file from `stage`, which the caller has hashed."""
        name, target = manifest.name, self.places.target(manifest.name)
        if self.ledger.is_past(manifest):
            return
        if target.parent != staged.folder:  # a link, perhaps to another file system
            upload, staged = staged, Staged(target.parent, staged.size)
            staged.copy_from(upload.fd, writeback=True)
        os.fsync(staged.fd)
        staged.seal()
        self.forget(name)
        self.install(Record.of(manifest), staged, os.fstat(staged.fd).st_mtime_ns, keeps_old=False)

    def verify(self, manifest: Manifest) -> Copy | None:
        if manifest.name in self.just_hashed:
            self.just_hashed.discard(manifest.name)
            copy, held = self.open(manifest.name), self.ledger.held(manifest.name)
            if copy and copy.checksum and held == Record.of(manifest):
                self.remember(manifest.name, copy)
                return copy
        return super().verify(manifest)

    def confirm(self, record: Record, copy: Copy) -> None:
        name, target = record.manifest.name, self.places.target(record.manifest.name)
        # A reader of a database leaves empty sidecars, which are harmless and may be in use.
        is_stale = has_journal(target, copy.file.fd, self.ledger)
        if is_stale:
            remove_sidecars(target, copy.file.fd, self.ledger)
        if is_stale or not self.ledger.held(name, copy.imprint):
            os.fsync(copy.file.fd)  # somebody else may have put it here a moment ago
            sync_folder(target.parent)
        super().confirm(record, copy)

    def delete(self, name: str) -> None:
        """Take away the file or folder in one step. An operator's link to it stays."""
        self.forget(name)
        target = self.places.target(name)
        if not os.path.lexists(target):
            return
        self._check_replaceable(name, target)
        if target.is_dir():
            make_movable(target)
            hidden = target.replace(hidden_name(self.places.aside(target) or target.parent))
            sync_folder(target.parent)
            remove_tree(hidden)
            return
        with suppress(PermissionError), OpenFile.at(target) as file:
            remove_sidecars(target, file.fd if target.is_file() else None, self.ledger)
            target.unlink()
        target.unlink(missing_ok=True)
        sync_folder(target.parent)

    def _expected(self, manifest: Manifest) -> Record:
        return Record.of(manifest)

    def _dress(self, staged: Staged, target: Path, manifest: Manifest) -> None:
        self._check_replaceable(manifest.name, target)
        # The daemon itself must be able to read it.
        staged.dress(target, 0o666 if manifest.mode is None else manifest.mode | stat.S_IRUSR)
        os.fsync(staged.fd)

    def _swap(self, staged: Staged, target: Path, *, keeps_old: bool) -> Path | None:
        if not target.is_dir():
            old = super()._swap(staged, target, keeps_old=keeps_old)
            sync_folder(target.parent)
            return old
        make_movable(target)
        tree = staged.exchange(target, published=self.ledger)
        if tree is None:  # so for a moment the name leads to nothing
            tree = target.replace(hidden_name(self.places.aside(target) or target.parent))
            super()._swap(staged, target, keeps_old=False)
        sync_folder(target.parent)
        with suppress(OSError):
            remove_tree(tree)
        return None

    def _check_replaceable(self, name: str, target: Path) -> None:
        """Outside the node's own folder, only a plain file or a folder of ours may be replaced."""
        record = self.ledger.here(name)
        is_own = not self.places.is_shared and target == self.places.folder / name
        if is_own or target.is_file() or not os.path.lexists(target):
            return
        if not (target.is_dir() and record and record.manifest.kind == "folder"):
            raise SketchcastError(
                f"{target} is in the way: it is not a regular file, and sketchcast did not put it"
                " there; move it away"
            )
