"""Making a hidden tree equal a listing, from the live tree's files and those that arrived.

The hidden tree may hold anything: nothing, a retired version, or what a crash left. A file in it
is kept only if it is the very inode that the live tree has at that path. No existing file is ever
written to, nor its mode changed, because the live tree may share it.
"""

import errno
import os
import stat
from array import array
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from _sketchcast_node.disk import linux
from _sketchcast_node.disk.files import OpenFile
from _sketchcast_node.disk.statuses import (
    STATUS_BYTES,
    equal_but_for_links,
    inode_in,
    mode_in,
    status_of,
    statuses,
)
from _sketchcast_node.disk.walking import (
    Cursor,
    open_folder,
    open_up,
    remove_tree,
    sync_file_system,
)
from _sketchcast_node.folders.holdings import Holdings
from _sketchcast_node.folders.listing import CONTENT, Entry, Folder, Listing, join, split
from _sketchcast_node.store.trees.arrivals import Arrivals
from _sketchcast_node.store.trees.survey import (
    Seen,
    Survey,
    mode_on_disk,
    open_file,
    refuse_mount_point,
    relinked,
)
from _sketchcast_node.store.trees.writing import Writer

_MOST_FSYNCS = 128  # beyond these, one sync of the whole file system is quicker
# The file system has no hard links, or the file has too many, or it is somebody else's.
_CANNOT_LINK = errno.EPERM, errno.EMLINK, errno.EOPNOTSUPP, errno.ENOSYS, errno.EXDEV


class DisturbedError(Exception):
    """A file that the new version needs is no longer in the live tree as it was surveyed."""


class Arranger:
    """One run. `live_top` is None if `live` is the survey of no tree."""

    def __init__(
        self, new: Listing, live: Survey, live_top: OpenFile | None, arrivals: Arrivals | None
    ) -> None:
        self._new, self._live, self._live_top, self._arrivals = new, live, live_top, arrivals
        self.linked, self.unlinked = array("Q"), array("Q")  # the inodes whose links changed
        self._unsynced: list[bytes] = []  # paths; no more are noted once they are too many
        # For each content that the live tree has several times, how many have been taken.
        self._taken: dict[bytes, int] = {}
        self._has_moved = bytearray(live.listing.file_count)  # by number: linked at a new path
        self._staying: tuple[bytes | None, set[bytes]] = None, set()  # in one folder

    def run(self, tree: Path, was: Survey) -> Survey:
        """`was` is the tree's last survey, if it has one. The result is on disk on return."""
        self._writer, seen = Writer(tree.parent), {}
        self._is_arrivals = self._arrivals is not None and self._arrivals.path == tree
        with ExitStack() as stack:
            top = stack.enter_context(OpenFile(open_folder(tree))).fd
            cursor = stack.enter_context(Cursor(top))
            self._in_live = stack.enter_context(Cursor(self._live_top.fd if self._live_top else -1))
            self._in_arrivals = stack.enter_context(
                Cursor(self._arrivals.top.fd if self._arrivals else -1)
            )
            for path, folder in self._new.folders.items():
                fd = _enter(cursor, path)
                if self._is_ready(path, folder, fd, was):
                    seen[path] = was.seen[path]
                    continue
                refuse_mount_point(top, fd, path)
                if self._has_same_names(path, folder, fd, was):
                    seen[path] = self._patch(path, folder, fd, was.seen[path])
                else:
                    seen[path] = self._arrange(path, folder, fd)
            self._sync(top, cursor)
            result = Survey(self._new, seen)
            return relinked(result, top, self.unlinked) if self.unlinked else result

    def _is_ready(self, path: bytes, folder: Folder, fd: int, was: Survey) -> bool:
        """Whether the folder is untouched since it was retired, and shares the live one's files."""
        return (
            self._has_same_names(path, folder, fd, was)
            and was.seen[path].files == self._live.seen[path].files
            and was.listing.folders[path] == folder == self._live.listing.folders[path]
        )

    def _has_same_names(self, path: bytes, folder: Folder, fd: int, was: Survey) -> bool:
        """Whether it is untouched since it was retired, and all three trees give it one shape."""
        seen, live = was.seen.get(path), self._live.seen.get(path)
        return (
            seen is not None
            and live is not None
            and not (seen.has_strays or live.has_strays)
            and was.listing.folders[path].shape == folder.shape
            and self._live.listing.folders[path].shape == folder.shape
            and seen.status == status_of(os.fstat(fd))
        )

    def _patch(self, path: bytes, folder: Folder, fd: int, seen: Seen) -> Seen:
        """As `_arrange`, for such a folder. It touches only the files that differ."""
        live, old = self._live.seen[path], self._live.listing.folders[path]
        is_changed = _rows(folder.contents, CONTENT.size) != _rows(old.contents, CONTENT.size)
        is_unshared = _rows(seen.files, STATUS_BYTES) != _rows(live.files, STATUS_BYTES)
        files, first = bytearray(seen.files), self._new.numbers_in(path).start
        _make_writable(fd)
        for place in np.flatnonzero(is_changed | is_unshared).tolist():
            new, status = self._new.member(first + place), self._live.status(path, place)
            entry = Entry(split(new.path)[1], "file", new.mode, new.size, new.digest)
            same = status if not is_changed[place] and _can_share(status, entry) else None
            inode = inode_in(statuses(fd, [entry.name]))
            own = slice(place * STATUS_BYTES, (place + 1) * STATUS_BYTES)
            files[own] = self._place_file(fd, path, entry, first + place, inode, same)
        return self._close(path, folder, fd, bytes(files))

    def _arrange(self, path: bytes, folder: Folder, fd: int) -> Seen:
        _make_writable(fd)
        with os.scandir(fd) as found:
            present = {os.fsencode(item.name): item for item in found}
        live = {entry.name: (entry, status) for entry, status in self._live.files_in(path)}
        numbers, files = iter(self._new.numbers_in(path)), []
        for entry in folder.entries():
            item = present.pop(entry.name, None)
            if entry.kind == "file":
                old, status = live.get(entry.name, (None, b""))
                same = status if old == entry and _can_share(status, entry) else None
                inode = item.inode() if item else None
                files.append(self._place_file(fd, path, entry, next(numbers), inode, same))
            elif not (item and _is_right(item, entry, fd)):
                if item:
                    self._remove(fd, entry.name)
                if entry.kind == "folder":
                    os.mkdir(entry.name, 0o700, dir_fd=fd)
                else:
                    os.symlink(entry.target, entry.name, dir_fd=fd)
        for name in present:
            self._remove(fd, name)
        return self._close(path, folder, fd, b"".join(files))

    def _close(self, path: bytes, folder: Folder, fd: int, files: bytes) -> Seen:
        os.fchmod(fd, mode_on_disk(folder.mode, is_folder=True))
        self._note_unsynced(path)
        return Seen(status_of(os.fstat(fd)), files)

    def _place_file(
        self,
        fd: int,
        folder: bytes,
        entry: Entry,
        number: int,
        inode: int | None,
        same: bytes | None,
    ) -> bytes:
        """Returns the file's status. `same` is that of the live file at this path, if it fits.

        `inode` is that of whatever has the file's name now.
        """
        name = entry.name
        if self._arrivals and self._arrivals.has(number):
            if not self._is_arrivals:
                if inode is not None:
                    self._remove(fd, name)
                os.rename(name, name, src_dir_fd=self._in_arrivals.enter(folder), dst_dir_fd=fd)
            self._note_unsynced(join(folder, name))
            return statuses(fd, [name])
        if same and inode == inode_in(same):
            return same
        if inode is not None:
            self._remove(fd, name)
        path = join(folder, name)
        if same:
            return self._take(fd, path, entry, path, same, may_link=True)
        if entry.size:
            source, status, may_link = self._find_elsewhere(entry)
            return self._take(fd, path, entry, source, status, may_link=may_link)
        self._writer.create(fd, name, entry.mode, b"")
        self._note_unsynced(path)
        return statuses(fd, [name])

    def _find_elsewhere(self, entry: Entry) -> tuple[bytes, bytes, bool]:
        """A live file with this content: its path and status, and whether it may be linked.

        Only a file that has moved is linked, and only once, so no two paths share an inode.
        """
        numbers, listing = self._holdings.with_digest(entry.digest), self._live.listing
        turn = self._taken.get(entry.digest, 0)
        if len(numbers) > 1:
            self._taken[entry.digest] = turn + 1
        olds = (
            listing.member(int(numbers[(turn + i) % len(numbers)])) for i in range(len(numbers))
        )
        old = next((old for old in olds if old.digest == entry.digest), None)
        if old is None:
            raise DisturbedError
        folder = split(old.path)[0]
        status = self._live.status(folder, old.number - listing.numbers_in(folder).start)
        if self._has_moved[old.number] or self._stays(old.path) or not _can_share(status, entry):
            return old.path, status, False
        self._has_moved[old.number] = True
        return old.path, status, True

    def _take(
        self, fd: int, path: bytes, entry: Entry, source: bytes, status: bytes, *, may_link: bool
    ) -> bytes:
        folder, name = split(source)
        try:
            there = self._in_live.enter(folder)
            if may_link and _link(there, name, fd, entry.name):
                self.linked.append(inode_in(status))
                result = now = statuses(fd, [entry.name])
            else:
                with OpenFile(open_file(there, name)) as file:
                    self._writer.copy(fd, entry.name, entry.mode, file.fd, entry.size)
                    result, now = statuses(fd, [entry.name]), status_of(os.fstat(file.fd))
                self._note_unsynced(path)
        except (FileNotFoundError, NotADirectoryError) as error:
            raise DisturbedError from error
        if not equal_but_for_links(now, status):
            raise DisturbedError
        return result

    def _stays(self, path: bytes) -> bool:
        """Whether the live file at this path is also the new version's."""
        folder, name = split(path)
        if self._staying[0] != folder:
            new = self._new.folders.get(folder)
            both = set(new.entries()) if new else set()
            both.intersection_update(self._live.listing.folders[folder].entries() if new else ())
            self._staying = folder, {entry.name for entry in both}
        return name in self._staying[1]

    @cached_property
    def _holdings(self) -> Holdings:
        return Holdings(self._live.listing)

    def _remove(self, fd: int, name: bytes) -> None:
        remove_tree(name, fd, unlinked=self.unlinked.append)

    def _note_unsynced(self, path: bytes) -> None:
        if len(self._unsynced) <= _MOST_FSYNCS:
            self._unsynced.append(path)

    def _sync(self, top: int, cursor: Cursor) -> None:
        if len(self._unsynced) > _MOST_FSYNCS:
            sync_file_system(top)
            return
        for step in linux.start_writeback, os.fsync:  # so the disk gets all the writes at once
            for path in self._unsynced:
                folder, name = split(path)
                with OpenFile(open_file(cursor.enter(folder), name or b".")) as file:
                    step(file.fd)


def _enter(cursor: Cursor, path: bytes) -> int:
    try:
        return cursor.enter(path)
    except PermissionError:
        parent, name = split(path)
        os.close(open_up(name, cursor.enter(parent)))
        return cursor.enter(path)


def _make_writable(fd: int) -> None:
    if os.fstat(fd).st_mode & 0o700 != 0o700:
        os.fchmod(fd, 0o700)


def _rows(joined: bytes, width: int) -> NDArray[np.void]:
    return np.frombuffer(joined, f"V{width}")


def _is_right(item: "os.DirEntry[str]", entry: Entry, fd: int) -> bool:
    if entry.kind == "folder":
        return item.is_dir(follow_symlinks=False)
    return item.is_symlink() and os.readlink(entry.name, dir_fd=fd) == entry.target


def _can_share(status: bytes, entry: Entry) -> bool:
    return mode_in(status) == stat.S_IFREG | mode_on_disk(entry.mode)


def _link(source_folder: int, source: bytes, folder: int, name: bytes) -> bool:
    try:
        os.link(source, name, src_dir_fd=source_folder, dst_dir_fd=folder, follow_symlinks=False)
    except OSError as error:
        if error.errno in _CANNOT_LINK:
            return False
        raise
    return True
