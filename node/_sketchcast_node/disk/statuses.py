"""What `lstat` says of many files, as bytes that can be kept and compared in one step.

A *status* is a file's inode, mode, size, and times of modification and change, each in 8 bytes,
little-endian. It changes whenever anyone alters the file. A missing file's is all zeros.
"""

import os
import struct
from collections.abc import Iterator, Sequence

try:
    from _sketchcast_node.disk._statuses import statuses as _native
except ImportError:  # built without a compiler; this takes twice as long
    _native = None  # type: ignore[assignment]

_FIELDS = struct.Struct("<5Q")
_MASK = (1 << 64) - 1

STATUS_BYTES = _FIELDS.size
MISSING = bytes(STATUS_BYTES)


def status_of(s: os.stat_result) -> bytes:
    return _FIELDS.pack(
        s.st_ino, s.st_mode, s.st_size, s.st_mtime_ns & _MASK, s.st_ctime_ns & _MASK
    )


def statuses(folder: int, names: Sequence[bytes]) -> bytes:
    """The statuses of these names in the open folder, joined. Links are not followed."""
    if _native is not None:
        return _native(folder, b"\0".join([*names, b""]))
    return b"".join([_look_up(folder, name) for name in names])


def each(joined: bytes) -> Iterator[bytes]:
    return (joined[start : start + STATUS_BYTES] for start in range(0, len(joined), STATUS_BYTES))


def inode_in(status: bytes) -> int:
    return int.from_bytes(status[:8], "little")


def mode_in(status: bytes) -> int:
    return int.from_bytes(status[8:16], "little")


def equal_but_for_links(first: bytes, second: bytes) -> bool:
    """Ignores the time of change, which also moves when a hard link is made or removed."""
    return first[:-8] == second[:-8] and first != MISSING


def _look_up(folder: int, name: bytes) -> bytes:
    try:
        return status_of(os.lstat(name, dir_fd=folder))
    except OSError:
        return MISSING
