"""SQLite's journals beside a database, which it would replay into whatever has that name."""

import os
from collections.abc import Container
from contextlib import suppress
from pathlib import Path

from _sketchcast_node.disk.reading import SQLITE_SIDECARS, is_sqlite

# How a write-ahead log and a rollback journal start, also those of an encrypted database.
_MAGICS = (b"\x37\x7f\x06\x82", b"\x37\x7f\x06\x83", b"\xd9\xd5\x05\xf9")


def has_journal(path: Path, fd: int | None, published: Container[str] = ()) -> bool:
    """Whether SQLite might read the file `fd`, at `path`, as other than its bytes."""
    for sidecar in _sidecars(path, published):
        start = b"" if sidecar.name.endswith("-shm") else _start_of(sidecar)
        if start in _MAGICS or (any(start) and fd is not None and is_sqlite(fd)):
            return True
    return False


def remove_sidecars(path: Path, fd: int | None, published: Container[str] = ()) -> None:
    """Clear the way for the file `fd` to be read at `path`. `published` names are never touched."""
    if (fd is not None and is_sqlite(fd)) or has_journal(path, fd, published):
        for sidecar in _sidecars(path, published):
            sidecar.unlink(missing_ok=True)


def _start_of(path: Path) -> bytes:
    with suppress(OSError):
        fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            return os.read(fd, 4)
        finally:
            os.close(fd)
    return b""


def _sidecars(path: Path, published: Container[str]) -> list[Path]:
    paths = (path.with_name(path.name + suffix) for suffix in SQLITE_SIDECARS)
    return [path for path in paths if path.name not in published and os.path.lexists(path)]
