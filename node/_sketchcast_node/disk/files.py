"""Building a file out of sight, then putting it in place in one step."""

import _thread
import errno
import logging
import mmap
import os
import secrets
import stat
import weakref
from collections.abc import Container, Iterable, Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from _sketchcast_node.disk import linux
from _sketchcast_node.disk.attributes import inherit, set_mode
from _sketchcast_node.disk.reading import PIECE_BYTES, extents
from _sketchcast_node.disk.sidecars import remove_sidecars
from _sketchcast_node.disk.walking import remove_tree

log = logging.getLogger("sketchcast")

PRIVATE = 0o600
_PAGE = 4096
_COPY_BYTES = 8 << 20
_HIDDEN = ".sketchcast-{}.tmp"


class OpenFile:
    """A descriptor that closes when the last user lets go, so that no thread is cut short."""

    def __init__(self, fd: int, names: list[Path] | None = None) -> None:
        self.fd = fd
        self.close = weakref.finalize(self, _close, fd, [] if names is None else names)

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


def rows_touched(spans: Iterable[tuple[int, int]], rows: int, row_bytes: int) -> NDArray[np.bool_]:
    """For each row of a file, whether any of it lies in one of these spans of bytes."""
    touched = np.zeros(rows, bool)
    for start, stop in spans:
        touched[start // row_bytes : -(-stop // row_bytes)] = True
    return touched


class Staged(OpenFile):
    """A private file of `size` zeros that is to get a name in `folder`, and vanishes otherwise.

    It needs a temporary name, at least for a moment. That is in the folder `aside` if one is given.
    """

    def __init__(
        self, folder: Path, size: int = 0, *, aside: Path | None = None, mode: int = PRIVATE
    ) -> None:
        self.folder, self._aside = folder, aside or folder
        self._names: list[Path] = []  # its temporary name, while it has one
        try:
            fd = os.open(folder, os.O_RDWR | getattr(os, "O_TMPFILE", 0), mode)
        except OSError:  # no nameless files here; any other cause shows again below
            hidden = hidden_name(self._aside)
            try:
                fd = os.open(hidden, os.O_RDWR | os.O_CREAT | os.O_EXCL, mode)
            except OSError as error:
                raise OSError(error.errno, error.strerror, str(folder)) from error
            self._names.append(hidden)
        super().__init__(fd, self._names)
        self.resize(size)

    @classmethod
    def reopen(cls, hidden: Path, folder: Path) -> Self:
        """Take over a file that has a temporary name."""
        staged = cls.__new__(cls)
        staged.folder, staged._aside, staged._names = folder, hidden.parent, [hidden]
        OpenFile.__init__(staged, _open_to_write(hidden), staged._names)
        staged.size = os.fstat(staged.fd).st_size
        return staged

    def resize(self, size: int) -> None:
        os.ftruncate(self.fd, size)
        self.size = size

    def clone(self, fd: int) -> bool:
        """Start as a reflink of that file, cut or padded to size, if the file system can."""
        if linux.clone(fd, self.fd):
            self.resize(self.size)
            return True
        return False

    def copy_from(self, fd: int, *, writeback: bool = False) -> None:
        """Start as that file, cut or padded to size. Holes stay holes."""
        if not self.clone(fd):
            for start, stop in extents(fd, self.size):
                self.copy_range(fd, start, stop - start, start, writeback=writeback)

    def copy_range(
        self, fd: int, start: int, count: int, at: int, *, writeback: bool = False
    ) -> None:
        """Overwrite a part with bytes from another file."""
        for done in range(0, count, _COPY_BYTES):
            self._copy(fd, start + done, min(_COPY_BYTES, count - done), at + done)
            if writeback and count - done >= _COPY_BYTES:
                self.start_writeback()

    def write(self, offset: int, data: bytes | bytearray | memoryview) -> None:
        """Write into a part that is still zero. Pages of zeros are left as holes."""
        view = memoryview(data).cast("B")
        for start, stop, filled in _page_runs(view, offset):
            if filled:
                self._write_all(offset + start, view[start:stop])

    def overwrite(self, offset: int, data: bytes | bytearray | memoryview) -> None:
        """Write anywhere. Pages of zeros become holes."""
        view = memoryview(data).cast("B")
        for start, stop, filled in _page_runs(view, offset):
            if filled or not self.punch(offset + start, stop - start):
                self._write_all(offset + start, view[start:stop])

    def punch(self, offset: int, count: int) -> bool:
        """Turn a range into a hole, if the file system can."""
        return linux.punch(self.fd, offset, count)

    def xor_rows(self, where: NDArray[np.integer], rows: NDArray[np.uint16]) -> None:
        """Add rows[i] to row where[i] of the file. `where` is sorted."""
        for offset, run in row_runs(where, rows, self.size):
            self.overwrite(
                offset, (run ^ np.frombuffer(self.read(offset, len(run)), np.uint8)).data
            )

    def start_writeback(self) -> None:
        """Let the disk work meanwhile, so that the final fsync has little left to wait for."""
        linux.start_writeback(self.fd)

    def seal(self) -> None:
        """Go on with a read-only descriptor: no program can start from a file open for writing."""
        with suppress(OSError):
            own = self._names[0] if self._names else Path(f"/proc/self/fd/{self.fd}")
            with OpenFile.at(own) as reader:
                os.dup2(reader.fd, self.fd, inheritable=False)

    def dress(self, path: Path, mode: int = PRIVATE) -> None:
        """Take on all that the file at `path` has. Without one, `mode` less the umask."""
        with suppress(FileNotFoundError):
            if stat.S_ISREG((old := path.stat()).st_mode):
                inherit(self.fd, path)
                if old.st_nlink > 1:
                    log.warning("%s has other hard links, which keep the old version", path)
                return
        if mode != PRIVATE:
            # The kernel works out what the umask, or the folder's default ACL, leaves of it.
            with Staged(self.folder, aside=self._aside, mode=mode) as probe:
                mode = stat.S_IMODE(os.fstat(probe.fd).st_mode)
        set_mode(self.fd, mode)

    def replace(
        self,
        path: Path,
        *,
        durable: bool = True,
        mode: int | None = PRIVATE,
        published: Container[str] = (),
    ) -> None:
        """Become `path` in one step, after `dress` unless `mode` is None.

        The journals of a database at `path` are removed first, unless `published` names them.
        """
        if mode is not None:
            self.dress(path, mode)
        if durable:
            os.fsync(self.fd)
        try:
            hidden = self._name(path)
            remove_sidecars(path, self.fd, published)
            hidden.replace(path)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from error
        self._names.clear()
        if durable:
            sync_folder(path.parent)

    def exchange(self, path: Path, *, published: Container[str] = ()) -> Path | None:
        """Swap places with what is at `path`, and return the temporary name that that then has.

        None if the file system cannot. The caller does the syncing.
        """
        try:
            hidden = self._name(path)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from error
        remove_sidecars(path, self.fd, published)
        return self._names.pop() if linux.exchange(hidden, path) else None

    def _name(self, path: Path) -> Path:
        if not self._names:
            try:
                self._link(self._aside)
            except OSError as error:
                if error.errno != errno.EXDEV:
                    raise
                self._link(path.parent)
        return self._names[0]

    def _link(self, folder: Path) -> None:
        hidden = hidden_name(folder)
        with OpenFile.at(folder) as opened:  # with a folder's descriptor, link() follows the link
            os.link(f"/proc/self/fd/{self.fd}", hidden.name, dst_dir_fd=opened.fd)
        self._names.append(hidden)

    def _copy(self, fd: int, start: int, count: int, at: int) -> None:
        done = 0
        with suppress(OSError, AttributeError):  # not across file systems, nor on all of them
            while done < count and (
                moved := os.copy_file_range(fd, self.fd, count - done, start + done, at + done)
            ):
                done += moved
        for offset in range(done, count, PIECE_BYTES):
            piece = os.pread(fd, min(PIECE_BYTES, count - offset), start + offset)
            self.overwrite(at + offset, piece)

    def _write_all(self, offset: int, view: memoryview) -> None:
        # Never through a mapping: that dirties whole folios, of up to 2 MiB, for a single page.
        try:
            while view:
                count = os.pwrite(self.fd, view, offset)
                offset, view = offset + count, view[count:]
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.folder)) from error


def row_runs(
    where: NDArray[np.integer], rows: NDArray[np.uint16], size: int
) -> Iterator[tuple[int, NDArray[np.uint8]]]:
    """The rows that belong at the sorted row numbers `where`, as offsets and runs of bytes."""
    if not len(where):
        return
    change = rows.view(np.uint8)
    breaks = (np.diff(where) != 1) | (np.arange(1, len(where)) % 256 == 0)
    for first, last in pairwise([0, *(np.flatnonzero(breaks) + 1).tolist(), len(where)]):
        offset = int(where[first]) * change.shape[1]
        yield offset, change[first:last].reshape(-1)[: size - offset]


def write_atomically(path: Path, data: bytes, *, durable: bool = True) -> None:
    """A new file is private, and an existing one keeps its mode."""
    with Staged(path.parent, len(data)) as staged:
        staged.write(0, data)
        staged.replace(path, durable=durable)


def sync_folder(folder: Path) -> None:
    with OpenFile.at(folder) as opened:
        os.fsync(opened.fd)


def hidden_name(folder: Path) -> Path:
    return folder / _HIDDEN.format(secrets.token_hex(8))


def remove_leftovers(folder: Path) -> None:
    """Delete what a killed process had left under a temporary name."""
    for path in folder.glob(_HIDDEN.format("[0-9a-f]" * 16)):
        with suppress(OSError):
            remove_tree(path)


def _open_to_write(path: Path) -> int:
    flags = os.O_RDWR | os.O_NONBLOCK | os.O_NOFOLLOW
    try:
        return os.open(path, flags)
    except PermissionError:  # a read-only copy, and a daemon that is not root
        mode = stat.S_IMODE(path.stat().st_mode)
        path.chmod(mode | PRIVATE)
        try:
            return os.open(path, flags)
        finally:
            path.chmod(mode)


def _close(fd: int, names: list[Path]) -> None:
    for name in names:
        with suppress(OSError):
            name.unlink()
    with suppress(OSError, RuntimeError):
        status = os.fstat(fd)
        if not status.st_nlink and status.st_blocks * 512 >= _COPY_BYTES:
            # Freeing a large file takes about as long as reading it, and nobody need wait for it.
            # A finalizer may run at any point, so it must not take the locks of `threading`.
            _thread.start_new_thread(os.close, (fd,))
            return
    os.close(fd)


def _page_runs(view: memoryview, offset: int) -> Iterator[tuple[int, int, bool]]:
    """Cut bytes that go to `offset` into (start, stop, filled) runs. Others are all zero."""
    if len(view) <= _PAGE:
        if view:
            yield 0, len(view), view.tobytes() != bytes(len(view))
        return
    head = -offset % _PAGE
    pages = (len(view) - head) // _PAGE
    words = np.frombuffer(view, np.uint64, pages * _PAGE // 8, head).reshape(pages, _PAGE // 8)
    filled = np.empty(pages + 2, bool)  # with the parts of a page at either end
    inner = filled[1:-1]
    inner[:] = words[:, 0] != 0  # settles nearly every page of real data without reading it
    if not inner.all():
        inner[~inner] = words[~inner].any(axis=1)
    filled[0], filled[-1] = any(view[:head]), any(view[head + pages * _PAGE :])
    for first, last in pairwise([0, *(np.flatnonzero(np.diff(filled)) + 1).tolist(), pages + 2]):
        start, stop = (min(max(head + (page - 1) * _PAGE, 0), len(view)) for page in (first, last))
        if start < stop:
            yield start, stop, bool(filled[first])
