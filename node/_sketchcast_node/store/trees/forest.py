"""All the folders of one shelf."""

import threading
from contextlib import suppress
from functools import partial
from pathlib import Path

from _sketchcast_node.disk.files import OpenFile
from _sketchcast_node.disk.walking import on_one_mount
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.folders.answering import MemberChangedError
from _sketchcast_node.folders.listing import Entry
from _sketchcast_node.protocol.manifest import Manifest
from _sketchcast_node.store.ledger import Ledger
from _sketchcast_node.store.places import HIDDEN_FOLDER, Places
from _sketchcast_node.store.trees.folder_copy import FolderCopy
from _sketchcast_node.store.trees.patrol import Patrol
from _sketchcast_node.store.trees.swap import recover
from _sketchcast_node.store.trees.versions import TreeIncoming, TreeWorkspace


class Trees:
    def __init__(self, places: Places, ledger: Ledger) -> None:
        self._places, self._ledger = places, ledger
        self._copies: dict[str, FolderCopy] = {}
        self._lock = threading.Lock()
        self.patrol = Patrol(lambda: list(self._copies.values()))
        self._recorded = {m.name for m in ledger.manifests() if m.kind == "folder"}
        for name in self._recorded:
            with suppress(OSError, SketchcastError):
                target = places.target(name)
                recover(self._area(name, target), target)
        # A first version that broke off may never be sent again. The patrol clears it away.
        for area in places.work.glob("trees/*"):
            if area.name not in self._recorded:
                with suppress(OSError, SketchcastError):
                    self.copy(area.name)

    def workspace(self, manifest: Manifest) -> TreeWorkspace:
        return TreeWorkspace(manifest, partial(self.copy, manifest.name))

    def receive(self, name: str, size: int, digest: bytes, link_rate: int = 0) -> TreeIncoming:
        return TreeIncoming(partial(self.copy, name), size, digest, link_rate)

    def is_intact(self, name: str) -> bool:
        """Whether the folder still is its recorded version, as far as is known. Does not block."""
        copy = self._copies.get(name)
        return copy is not None and copy.is_intact()

    def open_member(self, name: str, path: bytes) -> tuple[OpenFile, Entry, Manifest] | None:
        """Blocking: a file of a verified folder, and the folder's version. No link is followed.

        None if there is no such folder or file. Raises MemberChangedError if it is damaged.
        """
        copy, record = self._copies.get(name), self._ledger.held(name)
        tree = copy.tree_of(record.manifest.digest) if copy and record else None
        if not (copy and record and tree):
            return None
        try:
            found = tree.open_verified(path)
        except MemberChangedError:
            copy.distrust(path)
            raise
        return found and (*found, record.manifest)

    def note(self, manifest: Manifest) -> None:
        """Blocking: this version is in place. If it ends a folder, all kept beside that goes."""
        name = manifest.name
        if manifest.kind == "folder":
            self._recorded.add(name)
        elif name in self._recorded:
            self._recorded.discard(name)
            with suppress(OSError):
                self.copy(name).discard()
            self._copies.pop(name, None)

    def copy(self, name: str) -> FolderCopy:
        """Blocking. The operator may point the name at another place at any time."""
        target = self._places.target(name)
        with self._lock:
            copy = self._copies.get(name)
            if copy is None or copy.target != target:
                if copy:
                    copy.discard()
                path, area = self._places.folder / name, self._area(name, target)
                copy = FolderCopy(path, target, area, self._ledger, spare=not self._places.one_copy)
                self._copies[name] = copy
            return copy

    def _area(self, name: str, target: Path) -> Path:
        """Where the hidden trees go: names can be exchanged only within one mount."""
        self._places.make()
        beside = next(parent for parent in target.parents if parent.is_dir())
        with OpenFile.at(beside) as there, OpenFile.at(self._places.work) as work:
            if on_one_mount(there.fd, work.fd):
                return self._places.work / "trees" / name
        return target.parent / HIDDEN_FOLDER / "trees" / target.name
