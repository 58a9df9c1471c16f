"""Who may be writing to a file, and whether its timestamps would show it.

A timestamp moves when a `write` call begins, and when a clean page of a shared mapping is first
written. It does not move for the rest of a long call, for further writes to a page that is dirty
already, or for a second write within one tick of the file system's clock.
"""

import errno
import fcntl
import os
import re
import signal
from collections.abc import Iterator
from contextlib import suppress
from enum import IntEnum
from pathlib import Path

# Linux has written a dirty page back by then, and the next write to it moves a timestamp again.
_WRITEBACK_SECONDS = 60.0
_TICK_SECONDS, _COARSE_TICK_SECONDS = 0.02, 2.02

_TMPFS, _RAMFS = 0x01021994, 0x858458F6
_EXT, _XFS, _BTRFS, _F2FS = 0xEF53, 0x58465342, 0x9123683E, 0xF2F52010
_SHARED_FOR_WRITING = re.compile(rb"^\S+ .w.s \S+ \S+ (\d+)", re.MULTILINE)


class Writers(IntEnum):
    """Who has a file open for writing. The larger value calls for more care."""

    NONE = 0
    UNKNOWN = 1  # the file is another user's, or its file system has no leases
    SOME = 2

    @property
    def stillness(self) -> float:
        """The seconds for which the file must be unchanged to count as finished."""
        return 0.1 if self is Writers.NONE else 1.0


def writers_of(fd: int) -> Writers:
    """Linux grants a file's owner a read lease only while nobody has the file open for writing."""
    try:
        fcntl.fcntl(fd, fcntl.F_SETSIG, signal.SIGURG)  # harmless, should a writer come just now
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except BlockingIOError:
        return Writers.SOME
    except (OSError, AttributeError):
        return Writers.UNKNOWN
    return Writers.NONE


def is_settled(status: os.stat_result, writers: Writers, read_at: float) -> bool:
    """Whether every write after `read_at` will move one of these timestamps."""
    age = read_at - status.st_ctime
    if writers is not Writers.NONE:
        return writers is Writers.UNKNOWN and age > _WRITEBACK_SECONDS
    is_coarse = status.st_ctime_ns % 10_000_000 == 0  # as on FAT, and on many network shares
    return age > (_COARSE_TICK_SECONDS if is_coarse else _TICK_SECONDS)


class FileSystems:
    """How far the timestamps of each mounted file system can be trusted."""

    def __init__(self) -> None:
        self._types: dict[int, int] = {}
        self._user = os.geteuid()

    def stamps_mappings(self, fd: int, status: os.stat_result) -> bool:
        """In memory, a page that was first read through a mapping is then written unseen."""
        return self._type(fd, status) not in (_TMPFS, _RAMFS)

    def is_watertight(self, fd: int, status: os.stat_result, owner: int) -> bool:
        """Whether `is_settled` is certain here, and not merely likely.

        That takes a lease that sees every writer, and so a local file system and a file of ours.
        `fd` and `status` are those of the file or of its folder.
        """
        return owner == self._user and self._type(fd, status) in (_EXT, _XFS, _BTRFS, _F2FS)

    def _type(self, fd: int, status: os.stat_result) -> int:
        if status.st_dev not in self._types:
            import ctypes

            answer = (ctypes.c_ulong * 64)()  # a struct statfs, which starts with the type
            ctypes.CDLL(None).fstatfs(fd, answer)
            self._types[status.st_dev] = answer[0] & 0xFFFFFFFF
        return self._types[status.st_dev]


def mapped_inodes() -> set[int]:
    """The files that the processes we can see have mapped for writing."""
    inodes: set[int] = set()
    for process in _processes():
        with suppress(OSError):
            inodes.update(map(int, _SHARED_FOR_WRITING.findall((process / "maps").read_bytes())))
    return inodes


def is_being_filled(fd: int) -> bool:
    """Whether a process that we can see writes to the file as `cp` does, and not as to a log."""
    name = os.path.realpath(f"/proc/self/fd/{fd}")
    for process in _processes():
        with suppress(OSError):
            for link in (process / "fd").iterdir():
                with suppress(OSError):
                    if str(link.readlink()) == name:
                        facts = (process / "fdinfo" / link.name).read_text()
                        flags = int(facts.partition("flags:")[2].split()[0], 8)
                        if flags & os.O_ACCMODE != os.O_RDONLY and not flags & os.O_APPEND:
                            return True
    return False


def is_mounted(device: Path) -> bool:
    try:
        os.close(os.open(device, os.O_RDONLY | os.O_EXCL))
    except OSError as error:
        return error.errno == errno.EBUSY
    return False


def _processes() -> Iterator[Path]:
    return Path("/proc").glob("[0-9]*")
