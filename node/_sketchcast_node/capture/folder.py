"""A folder as a listing, and the means to open its files.

Every file in the listing is one whole state of that file. The files are read one after another,
so together they are one state of the folder only if it held still for as long as that took.
"""

import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from _sketchcast_node.capture import index
from _sketchcast_node.capture.exclusion import Exclusion
from _sketchcast_node.capture.index import NO_STAMP, Record, Records
from _sketchcast_node.capture.members import SMALL_BYTES, Members
from _sketchcast_node.capture.snapshot import (
    ChangedError,
    Identity,
    Snapshot,
    pieces_of,
    snapshot,
    state_of,
)
from _sketchcast_node.capture.walk import VANISHED, Findings, Rules, Walk, unreadable
from _sketchcast_node.disk.reading import digest_of
from _sketchcast_node.disk.statuses import statuses
from _sketchcast_node.errors import describe
from _sketchcast_node.folders.listing import (
    MAX_NAME_BYTES,
    MAX_OUTLINE_BYTES,
    MAX_PATH_BYTES,
    Entry,
    Listing,
    show,
    split,
)
from _sketchcast_node.limits import MAX_FILE_BYTES

_ROOM, _ROOM_AFTER_A_CHANGE = 16 << 20, 1 << 30  # for copies of files, in the temporary folder
_WAITING_THREADS = 32
_COPY_TRIES = 3
_WARNINGS = 20


class Scanned(NamedTuple):
    listing: Listing
    members: Members


class _Copy(NamedTuple):
    """Of a large database. It serves later scans too, until the next commit."""

    state: object
    entry: Entry
    fd: int


class Scanner:
    """Scans one folder, again and again."""

    def __init__(self, path: Path, exclusion: Exclusion, warn: Callable[[str], None]) -> None:
        self._path, self._exclusion, self._warn = path, exclusion, warn
        self._index_path = index.index_path(path)
        self._records = index.load(self._index_path)
        self._warned: set[object] = set()
        self._copies: dict[bytes, _Copy] = {}
        self.databases: dict[bytes, object] = {}  # those in use, with their states when read

    @contextmanager
    def scan(
        self,
        *,
        attempt: int = 0,
        is_audit: bool = False,
        show: Callable[[str], None] = lambda _: None,
        entering: Callable[[bytes, int], None] = lambda path, fd: None,
    ) -> Iterator[Scanned]:
        """`attempt` counts the scans before whose files changed while they were sent."""
        rules = Rules(
            self._exclusion, _own_folder(), show, self._skipped, entering, is_audit, attempt
        )
        with ExitStack() as stack:
            top = self._path.resolve()
            stack.callback(os.close, fd := os.open(top, os.O_RDONLY | os.O_DIRECTORY))
            members = Members(top, fd, _ROOM_AFTER_A_CHANGE if attempt else _ROOM, stack)
            found = self._walk(self._records, fd, members, rules)
            if _has_moved(fd, found):  # a moved entry may have been missed in both its places
                again = rules._replace(is_audit=False, attempt=min(attempt, 1))
                found = self._walk(found.by_inode(), fd, members, again, found)
            try:
                self._finish(found, fd, members, rules)
            finally:
                self._remember(found, is_whole=True)
            if not os.path.samestat(os.fstat(fd), self._path.stat()):
                raise ChangedError(f"{self._path} was replaced while it was read; try again")
            yield Scanned(_listing(found), members)

    def close(self) -> None:
        while self._copies:
            os.close(self._copies.popitem()[1].fd)

    def _walk(
        self,
        known: Records,
        fd: int,
        members: Members,
        rules: Rules,
        before: Findings | None = None,
    ) -> Findings:
        found = Findings(young=before.young, still_at=before.still_at) if before else Findings()
        try:
            Walk(known, members, rules, found).visit(b"", fd)
        except BaseException:
            self._remember(found, is_whole=False)  # hours of reading, perhaps
            raise
        return found

    def _finish(self, found: Findings, fd: int, members: Members, rules: Rules) -> None:
        """The second pass: wait for the young files, and take those that the walk has left."""
        time.sleep(min(max(found.still_at - time.time(), 0), 1))
        moved = {path for path, stamp in found.young.items() if statuses(fd, [path]) != stamp}
        paths = sorted(filter(found.lists_file, moved - found.unread)) + sorted(found.unread)
        for path in self._copies.keys() - found.databases:
            os.close(self._copies.pop(path).fd)
        self.databases = {}
        taken: dict[bytes, Entry | None] = dict.fromkeys(found.dropped)
        if paths:
            rules.show(f"waiting for {show(paths[0])}, of {len(paths):,} in use")
            take = partial(self._take, found, members, rules.attempt)
            taken |= zip(paths, _side_by_side(take, paths), strict=True)
        changes: dict[bytes, dict[bytes, Entry | None]] = defaultdict(dict)
        for path, entry in taken.items():
            folder, name = split(path)
            changes[folder][name] = entry
        for folder, entries in changes.items():
            if folder in found.records:
                found.records[folder] = _amended(found.records[folder], entries)

    def _take(self, found: Findings, members: Members, attempt: int, path: bytes) -> Entry | None:
        """One file, with all the patience that it would get alone. None if it has vanished."""
        full, is_database, state = members.full_path(path), path in found.databases, None
        members.forget(path)
        try:
            if is_database:
                self.databases[path] = state = state_of(full)
                if entry := self._reuse_copy(path, state, members):
                    return entry
            for _ in range(_COPY_TRIES):
                with snapshot(full, self._previous(found, path), follow=False) as taken:
                    entry = Entry(split(path)[1], "file", taken.mode or 0, taken.size, taken.digest)
                    room = max(SMALL_BYTES, members.room if attempt else 0)
                    is_kept = is_database or taken.is_copy or taken.size <= room
                    if is_kept and not _keep(path, taken, members):
                        continue
                if is_database and taken.is_settled and taken.size > SMALL_BYTES:
                    with members.open(path) as fd:
                        self._copies[path] = _Copy(state, entry, os.dup(fd))
                return entry
            raise ChangedError(f"{full} kept changing while it was read; pause its writer")
        except ChangedError as error:
            cause = str(error).partition(", or use a copy")[0]
            raise ChangedError(f"{cause}, or leave it out with --exclude") from error
        except OSError as error:
            if error.errno in VANISHED:
                return None
            raise unreadable(os.fsencode(full), error) from error

    def _reuse_copy(self, path: bytes, state: object, members: Members) -> Entry | None:
        if copy := self._copies.get(path):
            if copy.state == state:
                members.keep_file(path, copy.fd)
                return copy.entry
            os.close(self._copies.pop(path).fd)
        return None

    def _previous(self, found: Findings, path: bytes) -> Identity | None:
        folder, name = split(path)
        record = self._records.get(found.inodes.get(folder, -1))
        file = record.folder.file(name) if record else None
        return Identity(file[1].size, file[1].digest) if file else None

    def _remember(self, found: Findings, *, is_whole: bool) -> None:
        records = found.by_inode() if is_whole else self._records | found.by_inode()
        if records != self._records:
            self._records = records
            try:
                index.save(self._index_path, records)
            except OSError as error:
                self._warn_once(
                    "index",
                    f"cannot keep an index ({describe(error)}), so the next run will read every"
                    " file again; set XDG_CACHE_HOME to a folder that you can write to",
                )

    def _skipped(self, path: bytes, what: str) -> None:
        if len(self._warned) < _WARNINGS:
            self._warn_once(path, f"skipping {show(path)}, which is {what}")
        elif path not in self._warned:
            self._warn_once("more", "skipping more sockets, pipes or devices, without naming them")

    def _warn_once(self, subject: object, text: str) -> None:
        if subject not in self._warned:
            self._warned.add(subject)
            self._warn(text)


def _listing(found: Findings) -> Listing:
    """Names that come from a file system can break no rule of a listing but its limits."""
    listing = Listing({path: record.folder for path, record in found.records.items()})
    name_bytes = sum(len(path) + len(folder.shape) + 2 for path, folder in listing.folders.items())
    if (
        max(map(len, listing.folders)) + MAX_NAME_BYTES >= MAX_PATH_BYTES
        or name_bytes > MAX_OUTLINE_BYTES
        or listing.size > MAX_FILE_BYTES
    ):
        listing.check()
    return listing


def _keep(path: bytes, taken: Snapshot, members: Members) -> bool:
    """False if the bytes have changed since the snapshot."""
    if taken.size <= SMALL_BYTES:
        members.keep_bytes(path, data := os.pread(taken.fd, taken.size, 0))
        return blake3(data).digest() == taken.digest
    if taken.is_copy:
        members.keep_file(path, taken.fd)
        return True
    copy = members.keep_pieces(path, pieces_of(taken.fd, taken.size))
    return digest_of(copy, taken.size) == taken.digest


def _amended(record: Record, changes: dict[bytes, Entry | None]) -> Record:
    stamped = (
        (NO_STAMP, changes[entry.name]) if entry.name in changes else (stamp, entry)
        for stamp, entry in record.stamped()
    )
    return Record.of(record.key, record.folder.mode, ((s, entry) for s, entry in stamped if entry))


def _has_moved(top: int, found: Findings) -> bool:
    """Whether an entry was added to, or taken from, a folder after the walk listed it."""
    try:
        return any(
            os.lstat(path or b".", dir_fd=top).st_ctime_ns != changed_at
            for path, changed_at in found.changed_at.items()
        )
    except OSError:
        return True


def _own_folder() -> tuple[int, int] | None:
    """A published home folder holds the index, and would otherwise change with each scan."""
    with suppress(OSError):
        index.index_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        status = index.index_folder().stat()
        return status.st_dev, status.st_ino
    return None


def _side_by_side(take: Callable[[bytes], Entry | None], paths: list[bytes]) -> list[Entry | None]:
    """Taking a file in use is mostly waiting, so many can be taken at once."""
    from concurrent.futures import ThreadPoolExecutor

    pool = ThreadPoolExecutor(_WAITING_THREADS)
    try:
        return list(pool.map(take, paths))
    finally:
        pool.shutdown(cancel_futures=True)
