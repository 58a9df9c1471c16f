"""Which version each copy is recorded to be, and which copies are known to match their records.

A copy and its record cannot change in one step. So the new record is first written to `pending/`,
then the copy is replaced, and then the record moves to `records/`. After a crash, a pending record
counts if the new copy is in place, and is dropped otherwise. Either way no copy is *verified* until
this process has checked its content.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from _sketchcast_node.disk.files import write_atomically
from _sketchcast_node.disk.reading import Imprint
from _sketchcast_node.protocol.manifest import Manifest
from _sketchcast_node.store.places import Places
from _sketchcast_node.store.records import Record

# Is told of a version that is in place, and where. It may hear of one version several times.
OnVersion = Callable[[Manifest, Path], None]
IsAuthentic = Callable[[Manifest], bool]

NOTHING: Imprint = (0, 0, 0, 0)  # of a name that was removed


class Ledger:
    """A record that fails `is_authentic` is dropped, and its copy is then as any old one.

    It is of another fleet, and its number would outrank this fleet's versions.
    """

    def __init__(
        self,
        places: Places,
        on_version: OnVersion | None = None,
        is_authentic: IsAuthentic | None = None,
    ) -> None:
        self._places, self._on_version = places, on_version
        # A relay checks its cache before use and can do without it, so it never waits for a disk.
        self.is_durable = not places.coded
        for pending in places.pending.iterdir():
            self._recover(pending)
        loaded = map(Record.load, sorted(places.records.iterdir()))
        self._records = {r.manifest.name: r._replace(inode=None) for r in loaded if r}
        self._verified: dict[str, Imprint] = {}  # each copy as it was when it was checked
        self._replacing: set[str] = set()
        self._left_behind = {path.name for path in places.left_behind.glob("*")}
        self._lock = threading.Lock()  # never held while waiting for the disk
        for manifest in self.manifests():
            if is_authentic and not is_authentic(manifest):
                self.drop(manifest.name)

    def __contains__(self, name: object) -> bool:
        """Whether a file or folder is published under this name."""
        record = self._records.get(str(name))
        return record is not None and record.manifest.kind != "removed"

    def get(self, name: str) -> Record | None:
        return self._records.get(name)

    def here(self, name: str) -> Record | None:
        """The record, unless it is of a copy that stayed at a former `--into`."""
        return None if name in self._left_behind else self._records.get(name)

    def manifests(self) -> list[Manifest]:
        return [record.manifest for record in list(self._records.values())]

    def held(self, name: str, imprint: Imprint | None = None) -> Record | None:
        """The record, if the copy was verified; with an imprint, only if it had that one then."""
        with self._lock:
            verified = self._verified.get(name)
            return self._records[name] if verified and imprint in (None, verified) else None

    def verified(self) -> list[tuple[Manifest, Imprint]]:
        with self._lock:
            return [(self._records[name].manifest, seen) for name, seen in self._verified.items()]

    def is_past(self, manifest: Manifest) -> bool:
        """A relay may finish a version after it has cached a later one. No copy goes back."""
        record = self._records.get(manifest.name)
        return record is not None and record.manifest.stamp.follows(manifest.stamp)

    def confirm(self, record: Record, imprint: Imprint) -> None:
        """Blocking: the copy that is there, and on disk, was found to match this record."""
        name, old = record.manifest.name, self._records.get(record.manifest.name)
        if old and self.is_past(record.manifest):
            if old.checksum != record.checksum:
                self.doubt(name)
                return
            record = old
        elif record != old:
            self._write(record)
        self._settle(record, imprint)

    def relabel(self, manifest: Manifest) -> None:
        """Blocking: the copy, unchanged, is now this version."""
        old = self._records[manifest.name]
        record = Record.of(manifest, old.basis, old.checksum)
        self._write(record)
        with self._lock:
            self._records[manifest.name] = record

    def doubt(self, name: str, imprint: Imprint | None = None) -> bool:
        """Stop trusting a copy. With an imprint, only if no newer copy has come, or is coming."""
        with self._lock:
            if imprint and (name in self._replacing or self._verified.get(name) != imprint):
                return False
            return self._verified.pop(name, None) is not None

    @contextmanager
    def replacing(self, record: Record, inode: int) -> Iterator[Callable[[Imprint], None]]:
        """Blocking: the body puts the new copy in place, syncs, and reports the copy's imprint.

        `inode` is that of the new copy, or 0 for a removal.
        """
        name, reported = record.manifest.name, list[Imprint]()
        pending = self._places.pending / name
        self._places.make()
        write_atomically(pending, record._replace(inode=inode).dump(), durable=self.is_durable)
        self._replacing.add(name)
        try:
            yield reported.append
            pending.replace(self._places.records / name)
            self._settle(record, reported[0])
        finally:
            self._replacing.discard(name)

    def drop(self, name: str) -> None:
        """Blocking: forget that there ever was a copy."""
        with self._lock:
            self._records.pop(name, None)
            self._verified.pop(name, None)
        (self._places.records / name).unlink(missing_ok=True)

    def _settle(self, record: Record, imprint: Imprint) -> None:
        manifest = record.manifest
        with self._lock:
            self._records[manifest.name], self._verified[manifest.name] = record, imprint
        if manifest.name in self._left_behind:
            (self._places.left_behind / manifest.name).unlink(missing_ok=True)
            self._left_behind.discard(manifest.name)
        if self._on_version:
            self._on_version(manifest, self._places.folder / manifest.name)

    def _write(self, record: Record) -> None:
        name = record.manifest.name
        self._places.make()
        write_atomically(self._places.records / name, record.dump(), durable=self.is_durable)
        (self._places.pending / name).unlink(missing_ok=True)

    def _recover(self, pending: Path) -> None:
        """Decide from one `stat`, since hashing a large copy would hold up the daemon's start."""
        record, path = Record.load(pending), self._places.folder / pending.name
        with suppress(OSError):
            if record and _is_in_place(record, path, pending):
                pending.replace(self._places.records / pending.name)
        with suppress(OSError):
            pending.unlink()


def _is_in_place(record: Record, path: Path, pending: Path) -> bool:
    if record.manifest.kind == "removed":
        return not path.exists()
    status = path.stat()
    if record.inode is not None:
        return status.st_ino == record.inode
    # Format 1 names no inode. But the rename came after the record, and set the copy's ctime.
    has_size = bool(record.basis) or status.st_size == record.manifest.size
    return has_size and status.st_ctime_ns >= pending.stat().st_mtime_ns
