"""One committed state of a SQLite database that may be in use.

Closing any descriptor of a file drops all POSIX locks that the process holds on it. So nothing
here may run in a process that has the database open for itself; see `isolation`.
"""

import fcntl
import os
import struct
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from _sketchcast_node.capture.scratch import ScratchError
from _sketchcast_node.disk.reading import SQLITE_SIDECARS
from _sketchcast_node.errors import SketchcastError

if TYPE_CHECKING:
    import sqlite3

_LOCK_SECONDS = 10.0
_SHARED_RANGE = (0x40000002, 510)  # the bytes on which SQLite's readers hold their lock
_COUNTER_AT, _SCHEMA_VERSION_AT, _VALID_FOR_AT, _LIBRARY_AT = 24, 40, 92, 96  # in the header
_LOG_MAGICS = (b"\x37\x7f\x06\x82", b"\x37\x7f\x06\x83")
_JOURNAL_MAGIC = b"\xd9\xd5\x05\xf9\x20\xa1\x63\xd7"
_COMMIT_MARK_BYTES = 48  # the header of the log's index, which is rewritten by every commit


def log_state(path: Path) -> tuple[int, int, int, bytes] | None:
    """Changes with every commit to the file's write-ahead log. None if that is absent or empty.

    The log's time moves before a commit is synced, and its index says when readers can see it.
    The log's ctime is left out, since a reader that opens the log may change that.
    """
    real = os.path.realpath(path) if path.is_symlink() else path  # a watcher asks often
    with suppress(OSError):
        if (log := Path(f"{real}-wal").stat()).st_size:
            return (
                log.st_ino,
                log.st_size,
                log.st_mtime_ns,
                _head(f"{real}-shm", _COMMIT_MARK_BYTES),
            )
    return None


def committed_state(path: Path, fd: int, stack: ExitStack) -> int | None:
    """A descriptor whose bytes are one committed state, for as long as `stack` is open.

    That is a private copy, or `fd` itself under a lock that keeps writers from committing.
    None means that the file is to be treated as any other.
    """
    import sqlite3

    real = path.resolve()
    sidecars = [real.name + end for end in SQLITE_SIDECARS if os.path.lexists(f"{real}{end}")]
    if os.pread(fd, 1, 18) == b"\2" and not sidecars:
        return None  # nobody has it open, and opening it would leave a log beside it
    uri = f"{real.as_uri()}?mode=ro"
    try:
        connection = sqlite3.connect(uri, uri=True, timeout=_LOCK_SECONDS, isolation_level=None)
        with closing(connection) as database:
            database.execute("begin")
            (schema,) = database.execute("pragma schema_version").fetchone()  # takes the read lock
            if database.execute("pragma journal_mode").fetchone()[0] == "wal":
                copy = _copy(path, database, stack)
                _restore_header(copy, os.pread(fd, 100, 0), schema)
                return copy
            _lock(fd, fcntl.F_RDLCK)
            stack.callback(_lock, fd, fcntl.F_UNLCK)  # a mapping may outlive the descriptor
            return fd
    except sqlite3.Error as error:
        if error.sqlite_errorname == "SQLITE_READONLY_ROLLBACK":
            raise SketchcastError(
                f"{path} is half-way through a transaction whose writer died, and left the hot"
                f" journal {real.name}-journal. Open it once with its own program or with sqlite3,"
                " which rolls that back. Do not delete the journal"
            ) from error
        if not sidecars and error.sqlite_errorname != "SQLITE_BUSY":
            return None  # it only starts like a database
        beside = f", which has {' and '.join(sidecars)} beside it" if sidecars else ""
        raise SketchcastError(f"SQLite cannot read {path}{beside}: {error}") from error


def check_no_foreign_log(path: Path, fd: int) -> None:
    """Refuse a database that we cannot open, if a part of its state is in a file beside it."""
    real = os.path.realpath(path)
    log, journal, duck_log = f"{real}-wal", f"{real}-journal", f"{real}.wal"
    if (head := _head(log, 4)) and (head in _LOG_MAGICS or os.path.lexists(f"{real}-shm")):
        beside, what = log, "an encrypted SQLite database"
    elif _head(journal, 8) == _JOURNAL_MAGIC:
        beside, what = journal, "an encrypted SQLite database"
    elif _head(duck_log, 1) and os.pread(fd, 4, 8) == b"DUCK":
        beside, what = duck_log, "a DuckDB database"
    else:
        return
    raise SketchcastError(
        f"{path} seems to be {what} in use, and is not whole without {beside}, which sketchcast"
        " cannot read into it. Have its program close it or make a backup, and use that"
    )


def _copy(path: Path, database: "sqlite3.Connection", stack: ExitStack) -> int:
    import sqlite3
    import tempfile

    try:
        fd, name = tempfile.mkstemp(prefix="sketchcast-")
    except OSError as error:
        raise ScratchError(path, error.strerror) from error
    stack.callback(os.close, fd)
    try:
        try:
            target = sqlite3.connect(name)
        finally:
            Path(name).unlink()  # so that no way of ending this process leaves the copy behind
        with closing(target):
            target.execute("pragma journal_mode = off")
            target.execute("pragma synchronous = off")
            database.backup(target)  # page by page, so unchanged pages stay where they were
    except sqlite3.Error as error:
        if error.sqlite_errorname in ("SQLITE_FULL", "SQLITE_IOERR_WRITE"):
            raise ScratchError(path, "there is no room for it") from error
        raise
    return fd


def _restore_header(copy: int, original: bytes, schema: int) -> None:
    """A backup counts as its target's first change, and first change of schema.

    Readers compare the schema's version to know when to load it again. With the other numbers
    too, a database has the same digest whether or not somebody has it open.
    """
    counter = original[_COUNTER_AT : _COUNTER_AT + 4]
    os.pwrite(copy, struct.pack(">i", schema), _SCHEMA_VERSION_AT)
    os.pwrite(copy, counter, _COUNTER_AT)
    os.pwrite(copy, counter, _VALID_FOR_AT)
    os.pwrite(copy, original[_LIBRARY_AT:], _LIBRARY_AT)


def _lock(fd: int, kind: int) -> None:
    """A reader's lock that belongs to this descriptor, and so survives the closing of others."""
    fcntl.fcntl(fd, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", kind, os.SEEK_SET, *_SHARED_RANGE, 0))


def _head(path: str, count: int) -> bytes:
    with suppress(OSError), ExitStack() as stack:
        fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        stack.callback(os.close, fd)
        return os.pread(fd, count, 0)
    return b""
