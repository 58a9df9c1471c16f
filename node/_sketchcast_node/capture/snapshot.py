"""One consistent state of a file that another program may be writing. Imports nothing heavy."""

import fcntl
import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from _sketchcast_node.disk.reading import (
    SQLITE_SIDECARS,
    Signature,
    check_regular,
    digest_of,
    is_sqlite,
    signature,
)
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.limits import MAX_FILE_BYTES

_PATIENCE = 10.0  # seconds to wait for a quiet moment, or for a database lock
_GROWING_SECONDS = 2.0


class ChangedError(SketchcastError):
    """The file changed while it was read. Reading it again may well succeed."""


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


class _Start(NamedTuple):
    """The first bytes of a file that may only be growing."""

    size: int
    digest: bytes
    seen_at: float


def state_of(path: Path) -> tuple[Signature | None, ...]:
    """Changes whenever the file does, or its SQLite write-ahead log."""
    log = None
    with suppress(OSError):
        status = Path(f"{path.resolve()}-wal").stat()
        if status.st_size:  # without ctime: a reader that opens the log may change that
            log = status.st_ino, status.st_size, status.st_mtime_ns, 0
    return signature(path.stat()), log


@contextmanager
def snapshot(path: Path) -> Iterator[Snapshot]:
    """A SQLite database as SQLite reads it; any other file once it holds still or only grows."""
    began, start = time.monotonic(), _Start(0, b"", 0)
    while True:
        with ExitStack() as stack:
            before, waited = state_of(path), time.monotonic() - began
            fd = _open_regular(path, stack)
            locked = _database_copy(path, fd, stack) if is_sqlite(fd) else None
            fd = fd if locked is None else locked
            status, read_at = os.fstat(fd), time.time()
            still_at = min(status.st_ctime, read_at) + _stillness(fd, waited)
            size, digest = status.st_size, digest_of(fd, status.st_size)
            if locked is None:
                time.sleep(max(0, still_at - time.time()))
            if locked is not None or state_of(path) == before:
                yield Snapshot(fd, size, digest, stack.close)
                return
            if not (0 < start.size < size and digest_of(fd, start.size) == start.digest):
                start = _Start(size, digest, waited)
            elif waited > start.seen_at + _GROWING_SECONDS:  # a busy log: take it as it was then
                yield Snapshot(fd, start.size, start.digest, stack.close)
                return
        if waited > _PATIENCE:
            raise ChangedError(
                f"{path} kept changing while it was read; pause its writer, or use a copy of it"
            )
        time.sleep(0.02)


def _stillness(fd: int, waited: float) -> float:
    """How long the file must be unchanged to count as finished. Less is asked as time goes by."""
    if _may_have_writer(fd):
        return 1.0 if waited < _PATIENCE / 2 else 0.1
    return 0.1 if waited < 2 else 0


def _may_have_writer(fd: int) -> bool:
    """Linux grants a file's owner a read lease only while nobody has the file open for writing."""
    try:
        fcntl.fcntl(fd, fcntl.F_SETSIG, signal.SIGURG)  # harmless, should a writer come just now
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except (OSError, AttributeError):
        return True
    return False


def _open_regular(path: Path, stack: ExitStack) -> int:
    fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    stack.callback(os.close, fd)
    check_regular(fd, path)
    if os.fstat(fd).st_size > MAX_FILE_BYTES:
        raise SketchcastError(f"{path} is larger than the limit of {MAX_FILE_BYTES >> 40} TiB")
    return fd


def _database_copy(path: Path, fd: int, stack: ExitStack) -> int | None:
    """A descriptor whose bytes are one committed state, or None to treat it as any other file."""
    import sqlite3
    import tempfile

    is_in_use = any(Path(f"{path.resolve()}{suffix}").exists() for suffix in SQLITE_SIDECARS)
    if os.pread(fd, 1, 18) == b"\2" and not is_in_use:
        return None  # nobody has it open, and opening it would leave a log beside it
    uri = f"{path.resolve().as_uri()}?mode=ro"
    try:
        database = sqlite3.connect(uri, uri=True, timeout=_PATIENCE, isolation_level=None)
        stack.enter_context(closing(database))
        database.execute("begin")
        database.execute("pragma schema_version").fetchone()  # takes the read lock
        if database.execute("pragma journal_mode").fetchone()[0] != "wal":
            return fd  # the lock keeps writers from committing until it has been read
        copy = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sketchcast-")), "db")
        with closing(sqlite3.connect(copy)) as target:
            target.execute("pragma journal_mode = off")
            target.execute("pragma synchronous = off")
            database.backup(target)  # page by page, so unchanged pages stay where they were
        database.close()
    except sqlite3.Error as error:
        if not is_in_use and error.sqlite_errorname != "SQLITE_BUSY":
            return None  # it only starts like a database
        raise SketchcastError(f"SQLite cannot read {path}: {error}") from error
    return _open_regular(copy, stack)
