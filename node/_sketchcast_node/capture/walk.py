"""One pass over a tree. It reads only files whose stamps moved, and waits for none of them.

A file that needs waiting for, or SQLite, is noted for the second pass, which `folder` makes.
"""

import errno
import os
import re
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from blake3 import blake3

from _sketchcast_node.capture.database import check_no_foreign_log
from _sketchcast_node.capture.exclusion import Exclusion
from _sketchcast_node.capture.index import NO_STAMP, Record, Records
from _sketchcast_node.capture.members import SMALL_BYTES, Members
from _sketchcast_node.capture.scratch import ScratchError, check_size
from _sketchcast_node.capture.snapshot import is_unchanged
from _sketchcast_node.capture.writers import (
    FileSystems,
    Writers,
    is_settled,
    mapped_inodes,
    writers_of,
)
from _sketchcast_node.disk.reading import SQLITE_SIDECARS, digest_of, is_sqlite
from _sketchcast_node.disk.statuses import MISSING, each, mode_in, status_of, statuses
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.folders.listing import MAX_DEPTH, MAX_ENTRIES, Entry, join, show, split

# The name is gone, or has become another kind of thing since it was listed.
VANISHED = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ESTALE, errno.ENXIO)

_OPEN = os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW
_SIDECAR_END = re.compile(rb"(?:-wal|-shm|-journal|\.wal)\0")
_SPECIAL = {stat.S_IFSOCK: "a socket", stat.S_IFIFO: "a pipe"}
_UNREAD = bytes(32)  # stands for a digest until the second pass


class Rules(NamedTuple):
    """What a walk leaves out, whom it tells, and how much it trusts the index."""

    exclusion: Exclusion
    own_folder: tuple[int, int] | None  # the device and inode of the index's folder
    show: Callable[[str], None]
    skipped: Callable[[bytes, str], None]  # a special file, and what it is
    entering: Callable[[bytes, int], None]  # a folder and its descriptor, before it is listed
    is_audit: bool  # trust only the stamps that are certain to show every write
    attempt: int  # how often this version has changed while it was sent


@dataclass
class Findings:
    inodes: dict[bytes, int] = field(default_factory=dict)  # of the folders, by path
    records: dict[bytes, Record] = field(default_factory=dict)
    changed_at: dict[bytes, int] = field(default_factory=dict)  # each folder's ctime
    dropped: list[bytes] = field(default_factory=list)  # folders that their parents still list
    young: dict[bytes, bytes] = field(default_factory=dict)  # read, but not yet still for long
    still_at: float = 0.0  # when the young files will have been
    unread: set[bytes] = field(default_factory=set)  # changing, mapped, or to be copied
    databases: set[bytes] = field(default_factory=set)  # in use, and so unread too

    def by_inode(self) -> Records:
        return {self.inodes[path]: record for path, record in self.records.items()}

    def lists_file(self, path: bytes) -> bool:
        folder, name = split(path)
        return folder in self.records and self.records[folder].folder.file(name) is not None


class Walk:
    def __init__(self, index: Records, members: Members, rules: Rules, found: Findings) -> None:
        self._index, self._members, self._rules, self._found = index, members, rules, found
        self._file_systems = FileSystems()
        self._trusts_all = not rules.is_audit and rules.attempt < 2
        self._seen = self._read_count = 0

    def visit(self, path: bytes, fd: int) -> None:
        """Record this folder and all below it."""
        self._rules.entering(path, fd)
        status = os.fstat(fd)
        record = self._record(path, fd, status)
        self._found.inodes[path], self._found.records[path] = status.st_ino, record
        self._found.changed_at[path] = status.st_ctime_ns
        for name in record.folder.folder_names():
            if not self._descend(join(path, name), name, fd):
                self._found.dropped.append(join(path, name))

    def _descend(self, path: bytes, name: bytes, parent: int) -> bool:
        if self._rules.exclusion.covers(path, is_folder=True):
            return False
        if path.count(b"/") >= MAX_DEPTH:
            raise SketchcastError(f"{show(path)} lies more than {MAX_DEPTH} folders deep")
        if (fd := self._open(path, name, parent, os.O_DIRECTORY)) is None:
            return False
        try:
            status = os.fstat(fd)
            if (status.st_dev, status.st_ino) == self._rules.own_folder:
                return False
            self.visit(path, fd)
        except OSError as error:
            self._forgive(path, error)
            return False
        finally:
            os.close(fd)
        return True

    def _record(self, path: bytes, fd: int, status: os.stat_result) -> Record:
        databases = len(self._found.databases)
        names = self._names(path, fd)
        self._count(len(names))
        stamps = statuses(fd, names)
        key = blake3(b"%o\0%b" % (status.st_mode, b"\0".join(names))).digest(16)
        old = self._index.get(status.st_ino)
        if (
            old is not None
            and (old.key, old.stamps) == (key, stamps)
            and databases == len(self._found.databases)  # a commit to a log moves no stamp
            and (self._trusts_all or all(self._trusts(fd, status, name) for name in names))
        ):
            return old
        known = {
            entry.name if stamp == NO_STAMP else stamp: entry[3:5]
            for stamp, entry in (old.stamped() if old else ())
        }
        stamped = zip(names, each(stamps), strict=True)
        return Record.of(key, status.st_mode, self._entries(path, fd, status, stamped, known))

    def _names(self, path: bytes, fd: int) -> list[bytes]:
        joined = os.fsencode("\0".join([*os.listdir(fd), ""]))
        names = sorted(joined.split(b"\0")[:-1])
        if _SIDECAR_END.search(joined):
            sidecars = self._sidecars(path, fd, set(names))
            names = [name for name in names if name not in sidecars]
        return self._rules.exclusion.kept(path, names)

    def _sidecars(self, folder: bytes, parent: int, names: set[bytes]) -> set[bytes]:
        """The logs and journals of this folder's databases. Notes those databases."""
        sidecars = set()
        bases = {
            name[: end.start()] for name in names if (end := _SIDECAR_END.search(name + b"\0"))
        }
        for base in bases & names:
            beside = {base + end.encode() for end in SQLITE_SIDECARS} & names
            path = join(folder, base)
            is_excluded = self._rules.exclusion.covers(path, is_folder=False)
            with suppress(OSError):  # whatever is wrong with it shows when it is read
                if not stat.S_ISREG(os.lstat(base, dir_fd=parent).st_mode):
                    continue
                fd = os.open(base, _OPEN, dir_fd=parent)
                try:
                    if is_sqlite(fd):
                        sidecars |= beside
                        if not is_excluded:
                            self._found.databases.add(path)
                    elif not is_excluded:
                        check_no_foreign_log(self._members.full_path(path), fd)
                finally:
                    os.close(fd)
        return sidecars

    def _trusts(self, fd: int, folder: os.stat_result, name: bytes) -> bool:
        """Whether this entry is spared a reading, given that its stamp has not moved."""
        if self._trusts_all:
            return True
        try:
            status = os.lstat(name, dir_fd=fd)
        except OSError:
            return False
        if self._rules.attempt >= 2 and status.st_size <= min(SMALL_BYTES, self._members.room):
            return False  # in a folder as busy as this, any file may be next, so have a copy
        return not self._rules.is_audit or self._file_systems.is_watertight(
            fd, folder, status.st_uid
        )

    def _entries(
        self,
        folder: bytes,
        fd: int,
        status: os.stat_result,
        stamped: Iterator[tuple[bytes, bytes]],
        known: dict[bytes, tuple[int, bytes]],
    ) -> Iterator[tuple[bytes, Entry]]:
        """`known` has the last scan's sizes and digests: by stamp, or by name if there is none."""
        for name, stamp in stamped:
            path, mode = join(folder, name), mode_in(stamp)
            if stamp == MISSING:
                try:
                    os.lstat(name, dir_fd=fd)  # only to learn the cause
                except OSError as error:
                    self._forgive(path, error)
            elif stat.S_ISDIR(mode):
                yield stamp, Entry(name, "folder")
            elif stat.S_ISLNK(mode):
                with suppress(OSError):  # it is gone, or no link any more
                    yield stamp, Entry(name, "link", target=os.readlink(name, dir_fd=fd))
            elif not stat.S_ISREG(mode):
                self._rules.skipped(path, _SPECIAL.get(stat.S_IFMT(mode), "a device"))
            elif path in self._found.databases:
                yield self._leave_unread(path, name)
            elif stamp in known and self._trusts(fd, status, name):
                yield stamp, Entry(name, "file", mode, *known[stamp])
            elif (file := self._open(path, name, fd)) is not None:
                try:
                    yield self._read(path, name, file, known.get(name))
                except OSError as error:
                    self._forgive(path, error)
                finally:
                    os.close(file)

    def _read(
        self, path: bytes, name: bytes, fd: int, before: tuple[int, bytes] | None
    ) -> tuple[bytes, Entry]:
        status, read_at, writers = os.fstat(fd), time.time(), writers_of(fd)
        size, settled = status.st_size, is_settled(status, writers, read_at)
        self._read_count += 1
        self._members.forget(path)
        if size > SMALL_BYTES or not self._read_count % 256:
            self._rules.show(f"reading {show(path)}")
        if not stat.S_ISREG(status.st_mode) or (size > SMALL_BYTES and self._rules.attempt):
            return self._leave_unread(path, name)
        is_in_use = writers is not Writers.NONE and not settled
        if is_in_use and is_sqlite(fd):
            self._found.databases.add(path)
            return self._leave_unread(path, name)
        if size > SMALL_BYTES:
            check_size(size, self._members.full_path(path))
            digest = digest_of(fd, size, ahead=not self._rules.is_audit)
        elif len(data := os.pread(fd, size + 1, 0)) == size:
            digest = blake3(data).digest()
            self._keep(path, data)
        else:
            return self._leave_unread(path, name)
        if not is_unchanged(status, os.fstat(fd)):
            return self._leave_unread(path, name)
        if is_in_use and (size, digest) != before and status.st_ino in self._mapped:
            return self._leave_unread(path, name)
        stamp = status_of(status)
        if (still_at := min(status.st_ctime, read_at) + writers.stillness) > read_at:
            self._found.young[path] = stamp
            self._found.still_at = max(self._found.still_at, still_at)
        if not (settled and self._file_systems.stamps_mappings(fd, status)):
            stamp = NO_STAMP
        return stamp, Entry(name, "file", status.st_mode, size, digest)

    def _keep(self, path: bytes, data: bytes) -> None:
        if 0 < len(data) <= self._members.room:
            try:
                self._members.keep_bytes(path, data)
            except ScratchError:
                self._members.room = 0  # the original will probably do

    def _leave_unread(self, path: bytes, name: bytes) -> tuple[bytes, Entry]:
        self._found.unread.add(path)
        return NO_STAMP, Entry(name, "file", digest=_UNREAD)

    @cached_property
    def _mapped(self) -> set[int]:
        return mapped_inodes()

    def _open(self, path: bytes, name: bytes, parent: int, flags: int = 0) -> int | None:
        try:
            return os.open(name, _OPEN | flags, dir_fd=parent)
        except OSError as error:
            self._forgive(path, error)
        return None

    def _forgive(self, path: bytes, error: OSError) -> None:
        if error.errno not in VANISHED:
            raise unreadable(os.fsencode(self._members.full_path(path)), error) from error

    def _count(self, entries: int) -> None:
        self._seen += entries
        if self._seen > MAX_ENTRIES:
            raise SketchcastError(f"the folder has more than {MAX_ENTRIES:,} entries")
        self._rules.show(f"scanning, {self._seen:,} entries so far")


def unreadable(path: bytes, error: OSError) -> SketchcastError:
    return SketchcastError(
        f"cannot read {show(path)}: {error.strerror}; mend that, or leave it out with --exclude"
    )
