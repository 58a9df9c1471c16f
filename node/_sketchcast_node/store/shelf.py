"""The copies that a node keeps, and a record of the version that each one is.

A copy and its record cannot change in one step. So the new record is first written to
`pending/`, then the copy is replaced, and then the record moves to `records/`. After a crash, a
pending record counts if the copy has its checksum, and is dropped otherwise.
"""

import json
import logging
import os
import threading
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from _sketchcast_node.coding.arrays import Matrix
from _sketchcast_node.coding.forms import Code, Rows
from _sketchcast_node.disk.files import OpenFile, Staged, remove_leftovers, write_atomically
from _sketchcast_node.disk.reading import Signature, digest_of, signature
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.protocol.manifest import Manifest, Stamp
from _sketchcast_node.store.spares import Spares
from _sketchcast_node.store.workspace import DiskWorkspace, Slot

log = logging.getLogger("sketchcast")


class Record(NamedTuple):
    manifest: Manifest
    basis: bytes  # a relay's coding vectors; empty for a plain file
    checksum: bytes  # of the copy. For a plain file, that is the version's digest

    def dump(self) -> bytes:
        manifest = self.manifest
        fields = manifest.stamp._asdict() | {
            "size": manifest.size,
            "digest": manifest.digest.hex(),
            "basis": self.basis.hex(),
            "checksum": self.checksum.hex(),
        }
        return json.dumps(fields).encode() + b"\n"

    @classmethod
    def load(cls, path: Path) -> "Record | None":
        try:
            fields = json.loads(path.read_bytes())
            era, version, size = (abs(int(fields[key])) for key in ("era", "version", "size"))
            digest, basis, checksum = (
                bytes.fromhex(fields[key]) for key in ("digest", "basis", "checksum")
            )
        except (OSError, ValueError, TypeError, KeyError):
            log.warning("%s is damaged; its file will be checked against the next version", path)
            return None
        return cls(Manifest(path.name, Stamp(era, version), size, digest, Rows()), basis, checksum)


class DiskShelf:
    """`files/` for the source and terminals, or `cache/` for a relay's coded stripes."""

    def __init__(self, root: Path, *, coded: bool) -> None:
        kind = "cache" if coded else "files"
        self._coded = coded
        self.folder, self._scratch = root / kind, root / "scratch"
        self._records_at, self._pending_at = root / "records" / kind, root / "pending" / kind
        for folder in self._make_folders():
            remove_leftovers(folder)
        for pending in self._pending_at.iterdir():
            self._recover(pending)
        loaded = map(Record.load, sorted(self._records_at.iterdir()))
        self._records = {record.manifest.name: record for record in loaded if record}
        self._verified: dict[str, Signature] = {}  # the copies known to match their records
        self._uploaded: set[str] = set()  # the copies hashed on their way in, and not yet served
        self.spares = Spares()
        self._replacing: set[str] = set()
        self._lock = threading.Lock()  # never held while waiting for the disk to write

    def manifests(self) -> list[Manifest]:
        return [record.manifest for record in list(self._records.values())]

    def held(self, name: str) -> Manifest | None:
        with self._lock:
            return self._records[name].manifest if name in self._verified else None

    def may_hold(self, manifest: Manifest) -> bool:
        record = self._records.get(manifest.name)
        if record and record.manifest.digest == manifest.digest:
            return True
        return not self._coded and manifest.name not in self._verified

    def has_copy(self, name: str, basis: Matrix | None = None) -> bool:
        if self._coded and basis is not None:
            record = self._records.get(name)
            if record is None or record.basis != basis.tobytes():
                return False
        return os.path.isfile(f"{self.folder}/{name}")  # noqa: PTH113 (asked at every event)

    def workspace(self, manifest: Manifest, basis: Matrix, code: Code) -> DiskWorkspace:
        vectors = basis.tobytes() if self._coded else b""
        slot = Slot(
            path=self.folder / manifest.name,
            scratch=self._scratch,
            coded=self._coded,
            spares=self.spares,
            verify=lambda copy: self._verify(manifest, copy),
            install=lambda staged, checksum: self._install(
                Record(manifest, vectors, checksum), staged
            ),
        )
        return DiskWorkspace(manifest, len(basis), code, slot)

    def stage(self) -> Staged:
        """An empty file for an upload."""
        self._make_folders()
        return Staged(self.folder)

    def install_upload(self, staged: Staged, manifest: Manifest) -> None:
        self._install(Record(manifest, b"", manifest.digest), staged)
        self._uploaded.add(manifest.name)

    def relabel(self, manifest: Manifest) -> None:
        self._write_record(self._records[manifest.name]._replace(manifest=manifest))

    def discard(self, name: str) -> None:
        with self._lock:
            self._records.pop(name, None)
            self._verified.pop(name, None)
        (self._records_at / name).unlink(missing_ok=True)
        (self.folder / name).unlink(missing_ok=True)

    def open(self, name: str) -> tuple[OpenFile, Manifest] | None:
        """The copy and its version, if the copy is still as it was verified."""
        with suppress(FileNotFoundError):
            copy = OpenFile.at(self.folder / name)
            with self._lock:
                if self._verified.get(name) == signature(os.fstat(copy.fd)):
                    return copy, self._records[name].manifest
        return None

    def changed(self) -> list[str]:
        """The verified copies that somebody else has changed or removed since the last call."""
        names = []
        for name, verified in list(self._verified.items()):
            with suppress(OSError):
                if signature((self.folder / name).stat()) == verified:
                    continue
            with self._lock:
                if name not in self._replacing and self._verified.get(name) == verified:
                    del self._verified[name]
                    names.append(name)
        return names

    def _verify(self, manifest: Manifest, copy: OpenFile) -> bool:
        """Whether the open copy is this version. If so, record that."""
        name, status = manifest.name, os.fstat(copy.fd)
        old = self._records.get(name)
        if name in self._uploaded:
            self._uploaded.discard(name)
            if old and old.manifest == manifest and self._verified.get(name) == signature(status):
                return True
        record = Record(manifest, b"", manifest.digest)
        if self._coded and old and old.manifest.digest == manifest.digest:
            record = old._replace(manifest=manifest)
        checksum = digest_of(copy.fd, status.st_size)
        if checksum != record.checksum:
            if old and checksum == old.checksum:
                self._verified[name] = signature(status)
            else:
                self._verified.pop(name, None)
            return False
        if old is None or not (old.manifest.tag == manifest.tag or self._is_past(manifest)):
            if not self._coded:
                os.fsync(copy.fd)  # somebody else may have put it here a moment ago
            self._write_record(record)
        self._verified[name] = signature(status)
        return True

    def _install(self, record: Record, staged: Staged) -> None:
        name = record.manifest.name
        if self._is_past(record.manifest):
            return
        self._make_folders()
        durable = not self._coded  # a relay checks its cache before use, and can do without it
        if durable:
            os.fsync(staged.fd)  # first, or the small record would wait behind it, and it again
        write_atomically(self._pending_at / name, record.dump(), durable=durable)
        self._replacing.add(name)
        try:
            written_at = os.fstat(staged.fd).st_mtime_ns
            staged.replace(self.folder / name, durable=durable, spare=self._records)
            (self._pending_at / name).replace(self._records_at / name)
            inode, _, _, renamed_at = signature(os.fstat(staged.fd))
            with self._lock:
                self._records[name] = record
                self._verified[name] = inode, staged.size, written_at, renamed_at
        finally:
            self._replacing.discard(name)

    def _is_past(self, manifest: Manifest) -> bool:
        """A relay may finish a version after it has cached a later one. No copy goes back."""
        record = self._records.get(manifest.name)
        return record is not None and record.manifest.stamp.follows(manifest.stamp)

    def _write_record(self, record: Record) -> None:
        name = record.manifest.name
        self._make_folders()
        write_atomically(self._records_at / name, record.dump(), durable=not self._coded)
        (self._pending_at / name).unlink(missing_ok=True)
        with self._lock:
            self._records[name] = record

    def _make_folders(self) -> tuple[Path, ...]:
        """Also before each write, since a user may delete them under a running node."""
        folders = self.folder, self._scratch, self._records_at, self._pending_at
        for folder in folders:
            folder.mkdir(parents=True, exist_ok=True)
        return folders

    def _recover(self, pending: Path) -> None:
        record = Record.load(pending)
        with suppress(OSError, SketchcastError), OpenFile.at(self.folder / pending.name) as copy:
            if record and digest_of(copy.fd, os.fstat(copy.fd).st_size) == record.checksum:
                pending.replace(self._records_at / pending.name)
        with suppress(OSError):
            pending.unlink()
