"""Hearing of changes in a tree from Linux's inotify.

The libraries for this leave out the event of a writer closing a file, which is the only one
that a write through a mapping ever causes.
"""

import ctypes
import errno
import os
import struct
from collections.abc import Iterator
from contextlib import suppress

from _sketchcast_node.folders.listing import join

_MODIFY, _ATTRIB, _CLOSE_WRITE, _MOVE, _CREATE, _DELETE = 0x2, 0x4, 0x8, 0xC0, 0x100, 0x200
_OVERFLOW, _IGNORED, _EXCL_UNLINK, _IS_FOLDER = 0x4000, 0x8000, 0x4000000, 0x40000000
_WANTED = _MODIFY | _ATTRIB | _CLOSE_WRITE | _MOVE | _CREATE | _DELETE | _EXCL_UNLINK
_EVENT = struct.Struct("iIII")  # the watch, what happened, a cookie, and the name's length
_READS = 64  # at one go, since a busy tree never runs out of events


class Events:
    """Each walk names the folders to listen to, and `sweep` then drops all others."""

    def __init__(self) -> None:
        self._libc = ctypes.CDLL(None, use_errno=True)
        self._fd: int = self._libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
        self._paths: dict[int, bytes] = {}  # by watch
        self._named: set[int] = set()
        self.fault = "" if self._fd >= 0 else "fs.inotify.max_user_instances is too low"

    def listen(self, path: bytes, fd: int) -> None:
        if self._fd < 0:
            return
        watch = self._libc.inotify_add_watch(self._fd, b"/proc/self/fd/%d" % fd, _WANTED)
        if watch >= 0:
            self._paths[watch] = path
            self._named.add(watch)
        elif (cause := ctypes.get_errno()) == errno.ENOSPC:
            self.fault = "fs.inotify.max_user_watches is too low"
        else:
            self.fault = os.strerror(cause)

    def sweep(self) -> None:
        for watch in self._paths.keys() - self._named:
            self._libc.inotify_rm_watch(self._fd, watch)
            del self._paths[watch]
        self._named = set()

    def heard(self) -> Iterator[tuple[bytes, bool]]:
        """The paths that changed since the last call, and whether each is a folder."""
        for _ in range(_READS):
            data, at = b"", 0
            with suppress(OSError):
                data = os.read(self._fd, 1 << 16)
            if not data:
                return
            while at < len(data):
                watch, what, _, length = _EVENT.unpack_from(data, at)
                name = data[at + _EVENT.size : (at := at + _EVENT.size + length)].rstrip(b"\0")
                if what & _OVERFLOW:
                    yield b"", True
                elif watch in self._paths and not what & _IGNORED:
                    folder = self._paths[watch]
                    yield join(folder, name) if name else folder, bool(what & _IS_FOLDER)

    def close(self) -> None:
        if self._fd >= 0:
            os.close(self._fd)
            self._fd = -1
