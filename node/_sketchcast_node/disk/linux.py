"""System calls that Python does not wrap. Each says so if the system or file system lacks it."""

import ctypes
import errno
import fcntl
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

_LINUX = sys.platform == "linux"
_libc = ctypes.CDLL(None, use_errno=True)

_AT_FDCWD = -100
_RENAME_EXCHANGE = 2
_FICLONE = 0x40049409
_PUNCH_HOLE_KEEP_SIZE = 3
_SYNC_FILE_RANGE_WRITE = 2
_MADV_POPULATE_READ = 22

# Where a lease sees every user of a file. On overlayfs it misses a mapping whose descriptor was
# closed, and on a network file system it misses other machines.
_LEASES_SEE_ALL = {
    0xEF53: "ext4",
    0x58465342: "XFS",
    0x01021994: "tmpfs",
    0x9123683E: "Btrfs",
    0xF2F52010: "F2FS",
    0x2FC12FC1: "ZFS",
}


def exchange(first: Path, second: Path) -> bool:
    """Swap two names in one step. False if that cannot be done here."""
    if not hasattr(_libc, "renameat2"):
        return False
    names = _AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second)
    if _libc.renameat2(*names, _RENAME_EXCHANGE) == 0:
        return True
    code = ctypes.get_errno()
    if code in (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP, errno.EXDEV):
        return False
    raise OSError(code, os.strerror(code), str(second))


def clone(source: int, target: int) -> bool:
    """Make `target` share all of `source`'s blocks, as a reflink."""
    if _LINUX:
        with suppress(OSError):
            fcntl.ioctl(target, _FICLONE, source)
            return True
    return False


def punch(fd: int, offset: int, count: int) -> bool:
    """Turn a range into a hole."""
    span = ctypes.c_int64(offset), ctypes.c_int64(count)
    return _LINUX and _libc.fallocate(fd, _PUNCH_HOLE_KEEP_SIZE, *span) == 0


def start_writeback(fd: int) -> None:
    if _LINUX:
        everything = ctypes.c_int64(0)
        _libc.sync_file_range(fd, everything, everything, _SYNC_FILE_RANGE_WRITE)


def populate(address: int, count: int) -> bool:
    """Fault in mapped pages. Where touching them would raise SIGBUS, this returns False."""
    span = ctypes.c_void_p(address), ctypes.c_size_t(count)
    return _LINUX and _libc.madvise(*span, _MADV_POPULATE_READ) == 0


def has_sound_leases(fd: int) -> bool:
    """Whether a write lease on this file would prove that nobody else has it open or mapped."""
    status = (ctypes.c_ulong * 32)()  # a struct statfs, which starts with the type
    return _LINUX and _libc.fstatfs(fd, status) == 0 and status[0] in _LEASES_SEE_ALL


def take_lease(fd: int) -> bool:
    """Granted only to a file's sole user. Whoever opens the file then waits for `drop_lease`."""
    try:
        # The kernel announces such an opener by SIGIO, which ends a process. SIGURG does not.
        fcntl.fcntl(fd, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_WRLCK)
    except (OSError, AttributeError):
        return False
    return True


def drop_lease(fd: int) -> None:
    with suppress(OSError):  # the kernel ends a lease itself if an opener has waited too long
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_UNLCK)


def idle_cores() -> int:
    """How many processors have nothing to run at this moment."""
    try:
        running = int(Path("/proc/loadavg").read_text().split()[3].partition("/")[0])
        return max(0, len(os.sched_getaffinity(0)) - running)
    except (OSError, ValueError, IndexError, AttributeError):
        return 0
