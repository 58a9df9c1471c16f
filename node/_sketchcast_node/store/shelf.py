"""All that a node keeps, by name. Each kind of thing has a module of its own."""

import os
from contextlib import suppress
from pathlib import Path

from _sketchcast_node.coding.arrays import Matrix
from _sketchcast_node.coding.forms import Code
from _sketchcast_node.delivery.ports import Workspace
from _sketchcast_node.disk.files import OpenFile, Staged
from _sketchcast_node.disk.reading import Imprint, imprint
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.folders.listing import Entry
from _sketchcast_node.protocol.manifest import Manifest
from _sketchcast_node.schema import Kind
from _sketchcast_node.store.cache import Cache
from _sketchcast_node.store.incoming import FileIncoming
from _sketchcast_node.store.kinds import Incoming
from _sketchcast_node.store.ledger import IsAuthentic, Ledger, OnVersion
from _sketchcast_node.store.places import Places
from _sketchcast_node.store.plain import PlainCopies
from _sketchcast_node.store.removal import Removal
from _sketchcast_node.store.trees import Trees
from _sketchcast_node.store.workspace import DiskWorkspace


class DiskShelf:
    """See delivery.ports.Shelf. It keeps plain copies or, if `coded`, a relay's cache."""

    def __init__(
        self,
        root: Path,
        *,
        coded: bool,
        into: Path | None = None,
        on_version: OnVersion | None = None,
        one_copy: bool = False,
        is_authentic: IsAuthentic | None = None,
    ) -> None:
        self._places = Places(root, coded=coded, into=into, one_copy=one_copy)
        self.folder, self.scratch = self._places.folder, self._places.scratch
        self._on_version = on_version
        self._ledger = Ledger(self._places, None if coded else self._settled, is_authentic)
        self._copies = (Cache if coded else PlainCopies)(self._places, self._ledger)
        self.trees = Trees(self._places, self._ledger)

    def _settled(self, manifest: Manifest, path: Path) -> None:
        if self._on_version:
            self._on_version(manifest, path)
        if manifest.kind == "folder":
            self._copies.forget(manifest.name)
        self.trees.note(manifest)

    # What is here

    def manifests(self) -> list[Manifest]:
        return self._ledger.manifests()

    def held(self, name: str) -> Manifest | None:
        record = self._ledger.held(name)
        return record.manifest if record else None

    def may_hold(self, manifest: Manifest) -> bool:
        record = self._ledger.get(manifest.name)
        if manifest.kind == "removed" or (record and record.manifest.digest == manifest.digest):
            return True
        is_known = manifest.name in self._ledger and self._ledger.held(manifest.name)
        return not (self._places.coded or is_known)

    def has_copy(self, name: str, basis: Matrix | None = None) -> bool:
        record = self._ledger.get(name)
        vectors = basis.tobytes() if self._places.coded and basis is not None else None
        if vectors is not None and (record is None or record.basis != vectors):
            return False
        if name in self._ledger and self._ledger.held(name):
            return True
        # Only the file system knows of a copy that somebody has put there to be adopted.
        return os.access(f"{self.folder}/{name}", os.F_OK)

    def open(self, name: str) -> tuple[OpenFile, Manifest] | None:
        """A file and its version, if it is still as it was verified."""
        with suppress(FileNotFoundError, PermissionError):
            file = OpenFile.at(self.folder / name)
            record = self._ledger.held(name, imprint(os.fstat(file.fd)))
            if record and record.manifest.kind == "file":
                return file, record.manifest
        return None

    def open_member(self, name: str, path: bytes) -> tuple[OpenFile, Entry, Manifest] | None:
        """Blocking: a file inside a verified folder. A damaged one raises SketchcastError."""
        return self.trees.open_member(name, path)

    def changed(self) -> list[str]:
        """The verified copies that somebody else has changed or removed since the last call.

        It is called about once a second, so it also keeps an eye on the free space.
        """
        self._copies.retired.make_room()
        self.trees.patrol.nudge()
        return [
            manifest.name
            for manifest, seen in self._ledger.verified()
            if not self._is_intact(manifest, seen) and self._ledger.doubt(manifest.name, seen)
        ]

    def catch_up(self) -> None:
        """Blocking: do the work that recent updates have left for an idle moment."""
        self._copies.catch_up()

    def _is_intact(self, manifest: Manifest, seen: Imprint) -> bool:
        if manifest.kind == "removed":
            return True
        if manifest.kind == "folder":
            return self.trees.is_intact(manifest.name)
        with suppress(OSError):
            return imprint((self.folder / manifest.name).stat()) == seen
        return False

    # Versions from other nodes

    def workspace(self, manifest: Manifest, basis: Matrix, code: Code) -> Workspace:
        if manifest.kind == "removed":
            return Removal(manifest, self._copies)
        if manifest.kind == "folder":
            return self.trees.workspace(manifest)
        return DiskWorkspace(manifest, basis, code, self._copies)

    def relabel(self, manifest: Manifest) -> None:
        self._ledger.relabel(manifest)

    def discard(self, name: str) -> None:
        self._ledger.drop(name)
        self._copies.delete(name)

    # Versions from a publisher

    def stage(self) -> Staged:
        """Blocking: an empty file for a plain upload."""
        return self._plain.stage()

    def receive(
        self, name: str, kind: Kind, size: int, digest: bytes, link_rate: int = 0
    ) -> Incoming:
        """The source's end of a dialogue with a publisher. `link_rate` is in bytes a second."""
        if kind == "folder":
            return self.trees.receive(name, size, digest, link_rate)
        return FileIncoming(self._plain, name, size, digest, link_rate)

    def install_upload(self, upload: Staged | Incoming | None, manifest: Manifest) -> None:
        """Blocking: make a finished upload the source's copy. None stands for a removal."""
        if upload is None:
            Removal(manifest, self._copies).commit()
            return
        if isinstance(upload, Staged):
            self._plain.put(upload, manifest)
        else:
            upload.install(manifest)
        self._plain.just_hashed.add(manifest.name)

    @property
    def _plain(self) -> PlainCopies:
        if not isinstance(self._copies, PlainCopies):
            raise SketchcastError("a relay takes no uploads")
        return self._copies
