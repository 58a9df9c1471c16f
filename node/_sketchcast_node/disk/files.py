"""Building a file out of sight, then putting it in place in one step."""

import ctypes
import fcntl
import mmap
import os
import secrets
import stat
import sys
import weakref
from collections.abc import Container, Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from _sketchcast_node.disk.reading import PIECE_BYTES, SQLITE_SIDECARS, extents, is_sqlite

_PAGE = 4096
_COPY_BYTES = 8 << 20
_FICLONE = 0x40049409
_PUNCH_HOLE_KEEP_SIZE = 3
_SYNC_FILE_RANGE_WRITE = 2
_LINUX = sys.platform == "linux"
_HIDDEN = ".sketchcast-{}.tmp"
_libc = ctypes.CDLL(None)


class OpenFile:
    """A descriptor that closes when the last user lets go, so that no thread is cut short."""

    def __init__(self, fd: int, delete: Path | None = None) -> None:
        self.fd = fd
        self.close = weakref.finalize(self, _close, fd, delete)

    @staticmethod
    def at(path: Path) -> "OpenFile":
        """Open for reading, without waiting if `path` is a pipe."""
        return OpenFile(os.open(path, os.O_RDONLY | os.O_NONBLOCK))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def read(self, offset: int, count: int) -> bytes:
        """Exactly `count` bytes: zeros stand in for those past the end."""
        return os.pread(self.fd, count, offset).ljust(count, b"\0")


def mapped(fd: int, size: int) -> mmap.mmap | bytes:
    return mmap.mmap(fd, size, access=mmap.ACCESS_READ) if size else b""


def filled_rows(fd: int, size: int, row_bytes: int) -> NDArray[np.bool_]:
    """For each row of the file, whether any of it lies outside a hole."""
    filled = np.zeros(-(-size // row_bytes), bool)
    for start, stop in extents(fd, size):
        filled[start // row_bytes : -(-stop // row_bytes)] = True
    return filled


class Staged(OpenFile):
    """A file of `size` zeros in `folder`. It vanishes when closed, unless it was put in place."""

    def __init__(self, folder: Path, size: int = 0) -> None:
        self._hidden = folder / _HIDDEN.format(secrets.token_hex(8))
        try:
            fd, self._named = os.open(folder, os.O_RDWR | getattr(os, "O_TMPFILE", 0), 0o666), False
        except OSError:  # no nameless files here; any other cause shows again on the next line
            try:
                fd = os.open(self._hidden, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
            except OSError as error:
                raise OSError(error.errno, error.strerror, str(folder)) from error
            self._named = True
        super().__init__(fd, delete=self._hidden)
        self.resize(size)

    def resize(self, size: int) -> None:
        os.ftruncate(self.fd, size)
        self.size = size

    def copy_from(self, fd: int, *, writeback: bool = False) -> None:
        """Start as that file, cut or padded to size. Holes stay holes."""
        if _LINUX:
            with suppress(OSError):
                fcntl.ioctl(self.fd, _FICLONE, fd)
                os.ftruncate(self.fd, self.size)
                return
        for start, stop in extents(fd, self.size):
            for offset in range(start, stop, _COPY_BYTES):
                self._copy_range(fd, offset, min(offset + _COPY_BYTES, stop))
                if writeback:
                    self.start_writeback()

    def write(self, offset: int, data: bytes | bytearray | memoryview) -> None:
        """Write into a part that is still zero. Pages of zeros are left as holes."""
        view = memoryview(data).cast("B")
        for start, stop, filled in _page_runs(view):
            if filled:
                self._write_all(offset + start, view[start:stop])

    def xor_rows(self, where: NDArray[np.integer], rows: NDArray[np.uint16]) -> None:
        """Add rows[i] to row where[i] of the file. `where` is sorted."""
        if not len(where):
            return
        change = rows.view(np.uint8)
        row_bytes = change.shape[1]
        breaks = (np.diff(where) != 1) | (np.arange(1, len(where)) % 256 == 0)
        bounds = [0, *(np.flatnonzero(breaks) + 1).tolist(), len(where)]
        for first, last in pairwise(bounds):
            offset = int(where[first]) * row_bytes
            run = change[first:last].reshape(-1)[: self.size - offset]
            view = (run ^ np.frombuffer(self.read(offset, len(run)), np.uint8)).data
            for start, stop, filled in _page_runs(view):
                if filled or not self._punch(offset + start, stop - start):
                    self._write_all(offset + start, view[start:stop])

    def start_writeback(self) -> None:
        """Let the disk work meanwhile, so that the final fsync has little left to wait for."""
        if _LINUX:
            everything = ctypes.c_int64(0)
            _libc.sync_file_range(self.fd, everything, everything, _SYNC_FILE_RANGE_WRITE)

    def replace(self, path: Path, *, durable: bool = True, spare: Container[str] = ()) -> None:
        """Become `path` atomically, with the mode and owner of the file that was there.

        SQLite would replay an old journal or write-ahead log into a new database, so those of
        `path` are removed first, unless `spare` names them.
        """
        with suppress(FileNotFoundError):
            old = path.stat()
            with suppress(PermissionError):
                os.fchown(self.fd, old.st_uid, old.st_gid)
            if stat.S_ISREG(old.st_mode):
                os.fchmod(self.fd, stat.S_IMODE(old.st_mode))
        if durable:
            os.fsync(self.fd)
        with OpenFile.at(path.parent) as folder:
            try:
                if not self._named:
                    os.link(f"/proc/self/fd/{self.fd}", self._hidden.name, dst_dir_fd=folder.fd)
                if is_sqlite(self.fd):
                    for name in (path.name + suffix for suffix in SQLITE_SIDECARS):
                        if name not in spare and os.path.lexists(path.with_name(name)):
                            os.unlink(name, dir_fd=folder.fd)
                self._hidden.replace(path)
            except OSError as error:
                raise OSError(error.errno, error.strerror, str(path)) from error
            if durable:
                os.fsync(folder.fd)

    def _copy_range(self, fd: int, start: int, stop: int) -> None:
        with suppress(OSError, AttributeError):  # not across file systems, nor on all of them
            while start < stop and (
                count := os.copy_file_range(fd, self.fd, stop - start, start, start)
            ):
                start += count
        for offset in range(start, stop, PIECE_BYTES):
            self.write(offset, os.pread(fd, min(PIECE_BYTES, stop - offset), offset))

    def _write_all(self, offset: int, view: memoryview) -> None:
        try:
            while view:
                count = os.pwrite(self.fd, view, offset)
                offset, view = offset + count, view[count:]
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._hidden.parent)) from error

    def _punch(self, offset: int, count: int) -> bool:
        span = ctypes.c_int64(offset), ctypes.c_int64(count)
        return _LINUX and _libc.fallocate(self.fd, _PUNCH_HOLE_KEEP_SIZE, *span) == 0


def write_atomically(path: Path, data: bytes, *, durable: bool = True) -> None:
    with Staged(path.parent, len(data)) as staged:
        staged.write(0, data)
        staged.replace(path, durable=durable)


def remove_leftovers(folder: Path) -> None:
    """Delete what a killed process had staged under a name."""
    for path in folder.glob(_HIDDEN.format("[0-9a-f]" * 16)):
        with suppress(OSError):
            path.unlink()


def _close(fd: int, delete: Path | None) -> None:
    if delete:
        with suppress(OSError):
            delete.unlink()
    os.close(fd)


def _page_runs(view: memoryview) -> Iterator[tuple[int, int, bool]]:
    """Cut bytes into (start, stop, filled) runs of pages that are all zero or are not."""
    pages = len(view) // _PAGE
    words = np.frombuffer(view, np.uint64, pages * _PAGE // 8).reshape(pages, _PAGE // 8)
    filled = words[:, 0] != 0  # settles nearly every page of real data without reading it
    if not filled.all():
        filled[~filled] = words[~filled].any(axis=1)
    if len(view) % _PAGE:
        filled = np.append(filled, any(view[pages * _PAGE :]))
    bounds = [0, *(np.flatnonzero(np.diff(filled)) + 1).tolist(), len(filled)] if view else []
    for first, last in pairwise(bounds):
        yield first * _PAGE, min(last * _PAGE, len(view)), bool(filled[first])
