"""One consistent state of a file that another program may be writing. Imports nothing heavy."""

import errno
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from _sketchcast_node.capture.database import check_no_foreign_log, committed_state, log_state
from _sketchcast_node.capture.scratch import check_size, pieces_to_end, scratch_file, write_pieces
from _sketchcast_node.capture.writers import (
    Writers,
    is_being_filled,
    is_settled,
    mapped_inodes,
    writers_of,
)
from _sketchcast_node.disk.reading import (
    PIECE_BYTES,
    Imprint,
    check_regular,
    digest_of,
    imprint,
    is_sqlite,
)
from _sketchcast_node.errors import SketchcastError

_PATIENCE = 10.0  # seconds to wait for a quiet moment
_GROWING_SECONDS = 2.0


class ChangedError(SketchcastError):
    """The file changed while it was read. Reading it again may well succeed."""


class Identity(NamedTuple):
    size: int
    digest: bytes


@dataclass(frozen=True)
class Snapshot:
    """The first `size` bytes of `fd` had this digest while nobody was seen to write.

    Most files cannot be locked, so whoever reads the bytes again has to compare their digest
    with this one. Two reads that agree are one state of the file.
    """

    fd: int
    size: int
    digest: bytes
    release: Callable[[], None]  # closes `fd` early, and lets a database's writers go on
    mode: int | None = None  # the permission bits of the original, if it has any
    is_copy: bool = False  # `fd` is a private copy, which nobody else can change
    is_settled: bool = False  # any later change to the original will show in `state_of`
    read_seconds: float = 0.0  # of processor time, for one reading


def state_of(path: Path) -> tuple[Imprint, object]:
    """The file's times, and the state of its SQLite write-ahead log or None if it has none."""
    return imprint(path.stat()), log_state(path)


@contextmanager
def snapshot(
    path: Path, previous: Identity | None = None, *, follow: bool = True, ahead: bool = True
) -> Iterator[Snapshot]:
    """A SQLite database as SQLite reads it; any other file once it holds still or only grows.

    `previous` is an earlier snapshot's content. A file that still has it is not waited for.
    Without `follow`, a path that leads through a symbolic link counts as missing.
    `ahead` is as for `digest_of`: sooner done, for more processor time.
    """
    reader, began = _Reader(path, previous, follow, ahead), time.monotonic()
    while True:
        waited = time.monotonic() - began
        with ExitStack() as stack:
            if taken := reader.attempt(waited, stack):
                yield taken
                return
        if waited > _PATIENCE:
            raise ChangedError(
                f"{path} kept changing while it was read; pause its writer, or use a copy of it"
            )
        time.sleep(0.02)


@contextmanager
def stream_snapshot(fd: int, subject: str, arrived: Callable[[int], None]) -> Iterator[Snapshot]:
    """All that a pipe gives until its end. `arrived` is told the count of bytes so far."""
    with ExitStack() as stack:
        yield _spooled(pieces_to_end(fd, arrived), subject, None, stack)


@contextmanager
def device_snapshot(path: Path) -> Iterator[Snapshot]:
    """A block device. It has no times, so only the second reading can show that it held still."""
    with ExitStack() as stack:
        fd, began, hasher = _open(path, stack), time.process_time(), blake3()
        check_size(size := os.lseek(fd, 0, os.SEEK_END), path)
        for piece in pieces_of(fd, size):
            hasher.update(piece)
        mode, seconds = os.fstat(fd).st_mode & 0o666, time.process_time() - began
        yield Snapshot(fd, size, hasher.digest(), stack.close, mode, read_seconds=seconds)


def pieces_of(fd: int, size: int) -> Iterator[bytes]:
    return (os.pread(fd, min(PIECE_BYTES, size - at), at) for at in range(0, size, PIECE_BYTES))


def is_unchanged(before: os.stat_result, after: os.stat_result) -> bool:
    """Of one open file. Being replaced under its name moves its ctime, and leaves it whole."""
    return (before.st_size, before.st_mtime_ns) == (after.st_size, after.st_mtime_ns) and (
        before.st_ctime_ns == after.st_ctime_ns or after.st_nlink < before.st_nlink
    )


def is_reached_directly(fd: int, path: bytes) -> bool:
    """Whether the absolute `path` by which `fd` was opened led through no symbolic link."""
    try:
        return bytes(Path(f"/proc/self/fd/{fd}").readlink()) in (path, path + b" (deleted)")
    except OSError:
        return os.path.realpath(path) == path


class _Reader:
    """The attempts at one file, and what they have seen of its growth."""

    def __init__(self, path: Path, previous: Identity | None, follow: bool, ahead: bool) -> None:
        self._ahead = ahead
        self._path, self._previous, self._follow = path, previous, follow
        self._start = Identity(0, b"")  # the first bytes of a file that may only be growing
        self._start_seen_at = 0.0

    def attempt(self, waited: float, stack: ExitStack) -> Snapshot | None:
        fd = _open(self._path, stack)
        if not self._follow and not is_reached_directly(fd, os.fsencode(self._path)):
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), self._path)
        check_regular(fd, self._path)
        status, read_at = os.fstat(fd), time.time()
        check_size(status.st_size, self._path)
        if _hides_its_size(fd, status):
            return _spooled(pieces_to_end(fd), self._path, status.st_mode & 0o777, stack)
        if not is_sqlite(fd):
            check_no_foreign_log(self._path, fd)
        elif taken := self._database(fd, stack):
            return taken
        writers, began = writers_of(fd), time.process_time()
        content = Identity(status.st_size, digest_of(fd, status.st_size, ahead=self._ahead))
        seconds = time.process_time() - began
        if content == self._previous or _holds_still(fd, status, read_at, content, writers):
            settled = is_settled(status, writers, read_at)
        elif self._only_grows(fd, content, waited):
            content, settled = self._start, False
        else:
            return None
        mode = status.st_mode & 0o777
        return Snapshot(fd, *content, stack.close, mode, is_settled=settled, read_seconds=seconds)

    def _database(self, fd: int, stack: ExitStack) -> Snapshot | None:
        original, read_at, began = os.fstat(fd), time.time(), time.process_time()
        if (committed := committed_state(self._path, fd, stack)) is None:
            return None
        check_size(size := os.fstat(committed).st_size, self._path)
        return Snapshot(
            *(committed, size, digest_of(committed, size), stack.close, original.st_mode & 0o777),
            is_copy=committed != fd,
            is_settled=is_settled(original, Writers.NONE, read_at),  # its writers take locks
            read_seconds=time.process_time() - began,
        )

    def _only_grows(self, fd: int, content: Identity, waited: float) -> bool:
        """Whether this is a busy log, to be taken as it was when first seen."""
        if not _extends(fd, content, self._start):
            self._start, self._start_seen_at = content, waited
            return False
        if waited <= self._start_seen_at + _GROWING_SECONDS:
            return False
        # A file that is being filled also only grows, so it gets all our patience to finish.
        return (
            waited > _PATIENCE or not is_being_filled(fd) or _extends(fd, content, self._previous)
        )


def _holds_still(
    fd: int, status: os.stat_result, read_at: float, content: Identity, writers: Writers
) -> bool:
    """Wait until the file has been unchanged for long enough to count as finished, or is not."""
    if writers is not Writers.NONE and status.st_ino in mapped_inodes():
        _sleep_until(read_at + writers.stillness)  # its times say nothing, so read it again
        if digest_of(fd, content.size) != content.digest:
            return False
    changed_at = min(status.st_ctime, read_at)
    _sleep_until(changed_at + writers.stillness)
    if writers is Writers.NONE and time.time() < changed_at + Writers.SOME.stillness:
        _sleep_until(changed_at + writers_of(fd).stillness)  # a writer may have come meanwhile
    return is_unchanged(status, os.fstat(fd))


def _sleep_until(moment: float) -> None:
    time.sleep(min(max(0, moment - time.time()), Writers.SOME.stillness))  # the clock may be set


def _extends(fd: int, content: Identity, start: Identity | None) -> bool:
    if start is None or not 0 < start.size < content.size:
        return False
    return digest_of(fd, start.size) == start.digest


def _hides_its_size(fd: int, status: os.stat_result) -> bool:
    """As in /proc and /sys, where the bytes are made up while they are read."""
    if status.st_blocks:
        return False
    last = max(status.st_size - 1, 0)
    try:
        if len(os.pread(fd, 2, last)) == status.st_size - last:
            return False
    except OSError:  # some can be read only from their start
        return True
    return is_unchanged(status, os.fstat(fd))


def _spooled(
    pieces: Iterator[bytes], subject: object, mode: int | None, stack: ExitStack
) -> Snapshot:
    copy = scratch_file(subject, stack)
    size = write_pieces(copy, 0, pieces, subject)
    return Snapshot(copy, size, digest_of(copy, size), stack.close, mode, is_copy=True)


def _open(path: Path, stack: ExitStack) -> int:
    fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)  # a pipe must not make us wait for a writer
    stack.callback(os.close, fd)
    return fd
