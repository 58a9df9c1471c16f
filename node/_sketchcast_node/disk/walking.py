"""Moving through a tree, and deleting one, without ever following a symbolic link."""

import ctypes
import errno
import os
import secrets
import stat
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Self

_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_DEEPEST = 64  # the folders that a deletion keeps open


def open_folder(name: bytes | Path, parent: int | None = None) -> int:
    """Fails if `name` is a link, or anything else but a folder."""
    return os.open(name, _FOLDER, dir_fd=parent)


def on_one_mount(first: int, second: int) -> bool:
    """Whether names can move between two open folders. Equal devices miss a bind mount."""
    if os.fstat(first).st_dev != os.fstat(second).st_dev:
        return False
    try:
        os.rename(".", ".", src_dir_fd=first, dst_dir_fd=second)
    except OSError as error:  # it always fails, but Linux compares the mounts first
        return error.errno != errno.EXDEV
    return True


def sync_file_system(fd: int) -> None:
    """Write out all of the file system that holds this open file."""
    libc = ctypes.CDLL(None, use_errno=True)
    if not hasattr(libc, "syncfs"):
        os.sync()
    elif libc.syncfs(fd):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


class Cursor:
    """Opens folders below a top, one component at a time. For one thread.

    It keeps the way to the last folder open, so the next one nearby costs a single call.
    """

    def __init__(self, top: int) -> None:
        self._fds = [top]  # the top stays the caller's
        self._names: list[bytes] = []
        self._path: bytes | None = b""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.enter(b"")

    def enter(self, path: bytes, *, make: bool = False) -> int:
        """The folder's descriptor, valid until the next call. `make` creates what is missing."""
        if path != self._path:
            self._path, names = None, path.split(b"/") if path else []
            while self._names != names[: len(self._names)]:
                self._names.pop()
                os.close(self._fds.pop())
            for name in names[len(self._names) :]:
                if make:
                    with suppress(FileExistsError):
                        os.mkdir(name, 0o700, dir_fd=self._fds[-1])
                self._fds.append(open_folder(name, self._fds[-1]))
                self._names.append(name)
            self._path = path
        return self._fds[-1]


def remove_tree(
    path: Path | bytes, parent: int | None = None, *, unlinked: Callable[[int], None] | None = None
) -> None:
    """Delete whatever has this name, if anything does.

    Read-only folders are no obstacle, nor is any depth. A mount point is never entered: it
    raises OSError. `unlinked` is told the inode of each file that lives on under another name.
    """
    name = os.fsencode(path)
    if _remove_leaf(name, parent, unlinked):
        return
    top = open_up(name, parent)
    try:
        while _empty(top, top, 0, unlinked):
            pass
    finally:
        os.close(top)
    os.rmdir(name, dir_fd=parent)


def _remove_leaf(name: bytes, parent: int | None, unlinked: Callable[[int], None] | None) -> bool:
    """False if the name is a folder that holds something."""
    try:
        if unlinked and (status := os.lstat(name, dir_fd=parent)).st_nlink > 1:
            unlinked(status.st_ino)
        try:
            os.unlink(name, dir_fd=parent)
        except (IsADirectoryError, PermissionError):  # POSIX allows either for a folder
            if not stat.S_ISDIR(os.lstat(name, dir_fd=parent).st_mode):
                raise
            os.rmdir(name, dir_fd=parent)  # a mount point gives EBUSY, whatever it holds
    except OSError as error:
        if error.errno in (errno.ENOTEMPTY, errno.EEXIST):
            return False
        if error.errno != errno.ENOENT:
            raise
    return True


def open_up(name: bytes, parent: int | None) -> int:
    """Open a folder, and give its owner every right on it if that can be done."""
    try:
        fd = open_folder(name, parent)
    except PermissionError:  # so it is a folder: a link would have given another error
        os.chmod(name, 0o700, dir_fd=parent)
        fd = open_folder(name, parent)
    if os.fstat(fd).st_mode & 0o700 != 0o700:
        with suppress(PermissionError):
            os.fchmod(fd, 0o700)
    return fd


def _empty(folder: int, top: int, depth: int, unlinked: Callable[[int], None] | None) -> bool:
    """Delete all in the folder. What lies too deep moves to `top`; returns whether any did."""
    moved = False
    for name in map(os.fsencode, os.listdir(folder)):
        if _remove_leaf(name, folder, unlinked):
            continue
        child = open_up(name, folder)
        try:
            if depth < _DEEPEST:
                moved |= _empty(child, top, depth + 1, unlinked)
                os.rmdir(name, dir_fd=folder)
            else:
                os.rename(name, secrets.token_hex(16), src_dir_fd=folder, dst_dir_fd=top)
                moved = True
        finally:
            os.close(child)
    return moved
