"""Finding out what a tree on disk holds.

A survey is a tree's listing, with the status that each file and folder had when it was read. The
next survey reads again only what has another status. A folder's own status covers its names and
links, since neither can change without it.
"""

import errno
import os
import stat
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from _sketchcast_node.disk.files import OpenFile
from _sketchcast_node.disk.reading import digest_of
from _sketchcast_node.disk.statuses import (
    MISSING,
    STATUS_BYTES,
    each,
    equal_but_for_links,
    mode_in,
    status_of,
    statuses,
)
from _sketchcast_node.disk.walking import Cursor, on_one_mount
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.folders.listing import (
    EMPTY,
    MAX_DEPTH,
    Entry,
    Folder,
    Listing,
    join,
    show,
    split,
)

_CLOCK_TICK = 0.02  # seconds. Two writes within one tick may leave a file with the same times
_SHORTAGES = errno.EMFILE, errno.ENFILE, errno.ENOMEM  # these say nothing of a file


class Seen(NamedTuple):
    """One folder, as it was found."""

    status: bytes
    files: bytes  # the statuses of its files, in the listing's order
    has_strays: bool = False  # it holds what no listing can, such as a pipe or a set-id bit


@dataclass(frozen=True, eq=False)
class Survey:
    listing: Listing
    seen: dict[bytes, Seen]  # for each of the listing's folders

    @cached_property
    def has_strays(self) -> bool:
        return any(seen.has_strays for seen in self.seen.values())

    def is_version(self, digest: bytes) -> bool:
        return self.listing.digest == digest and not self.has_strays

    def files_in(self, path: bytes) -> Iterator[tuple[Entry, bytes]]:
        """Each file of this folder, with its status."""
        if path in self.seen:
            files = (e for e in self.listing.folders[path].entries() if e.kind == "file")
            yield from zip(files, each(self.seen[path].files), strict=True)

    def file(self, path: bytes) -> tuple[Entry, bytes] | None:
        folder, name = split(path)
        if folder not in self.seen or path.startswith(b"/"):
            return None
        found = self.listing.folders[folder].file(name)
        return found and (found[1], self.status(folder, found[0]))

    def status(self, folder: bytes, place: int) -> bytes:
        return self.seen[folder].files[place * STATUS_BYTES : (place + 1) * STATUS_BYTES]

    def holds_still(self, path: bytes, fd: int) -> bool:
        """Whether nothing directly in this open folder has been touched."""
        seen = self.seen.get(path)
        return (
            seen is not None
            and seen.status == status_of(os.fstat(fd))
            and seen.files == statuses(fd, self.listing.folders[path].file_names())
        )

    def with_seen(self, changes: dict[bytes, Seen]) -> "Survey":
        return Survey(self.listing, self.seen | changes) if changes else self


NOTHING = Survey(EMPTY, {b"": Seen(MISSING, b"", has_strays=True)})  # where there is no tree


def mode_on_disk(mode: int, *, is_folder: bool = False) -> int:
    """A daemon that is not root must be able to read its copy, whatever was published."""
    return mode if os.geteuid() == 0 else mode | (0o500 if is_folder else 0o400)


def open_file(folder: int, name: bytes) -> int:
    """Follows no link, and does not wait for a pipe."""
    return os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder)


def refuse_mount_point(top: int, folder: int, path: bytes) -> None:
    if not on_one_mount(top, folder):
        raise SketchcastError(
            f"{show(path)} in the copy is a mount point, which a swap would carry away; unmount it"
        )


def survey(top: int, before: Survey) -> Survey:
    """Returns `before` itself if nothing has been touched."""
    folders: dict[bytes, Folder] = {}
    seen: dict[bytes, Seen] = {}
    waiting = [b""]
    with Cursor(top) as cursor:
        while waiting:
            path = waiting.pop()
            try:
                fd = cursor.enter(path)
            except (FileNotFoundError, NotADirectoryError, PermissionError):
                folders[path], seen[path] = Folder.of(0, ()), NOTHING.seen[b""]
                continue
            if before.holds_still(path, fd):
                folders[path], seen[path] = before.listing.folders[path], before.seen[path]
            else:
                refuse_mount_point(top, fd, path)
                folders[path], seen[path] = _read_folder(fd, path, before)
            waiting += [join(path, name) for name in reversed(folders[path].folder_names())]
    if folders != before.listing.folders:
        return Survey(Listing(folders), seen)
    return before if seen == before.seen else Survey(before.listing, seen)


def relinked(before: Survey, top: int, inodes: Sequence[int]) -> Survey:
    """Take note of hard links that we made or removed, to these inodes. There is at least one.

    Each moved its file's time of change, which would otherwise pass for an edit.
    """
    paths = list(before.seen)
    files = [seen.files for seen in before.seen.values()]
    own = np.frombuffer(b"".join(files), "<u8")[:: STATUS_BYTES // 8]
    ends = np.cumsum([len(joined) // STATUS_BYTES for joined in files])
    touched = np.sort(np.array(inodes, np.uint64))
    is_touched = touched[np.searchsorted(touched, own).clip(max=len(touched) - 1)] == own
    places = np.searchsorted(ends, np.flatnonzero(is_touched), "right")
    paths = [paths[place] for place in np.flatnonzero(np.bincount(places)).tolist()]
    changes = {}
    with Cursor(top) as cursor:
        for path in paths:
            seen = before.seen[path]
            try:
                now = statuses(cursor.enter(path), before.listing.folders[path].file_names())
            except OSError:  # the next survey will see to it
                continue
            old, new = (np.frombuffer(s, "<u8").reshape(-1, 5) for s in (seen.files, now))
            is_same = (old[:, :-1] == new[:, :-1]).all(axis=1, keepdims=True)
            changes[path] = seen._replace(files=np.where(is_same, new, old).tobytes())
    return before.with_seen(changes)


def _read_folder(fd: int, path: bytes, before: Survey) -> tuple[Folder, Seen]:
    own = os.fstat(fd)
    _outlast_tick(own)
    known = {entry.name: (entry, status) for entry, status in before.files_in(path)}
    names = sorted(map(os.fsencode, os.listdir(fd)))
    entries, files, has_strays = [], [], False
    for name, status in zip(names, each(statuses(fd, names)), strict=True):
        entry, was = known.get(name, (None, None))
        if was != status or status == MISSING:
            entry, status = _read_entry(fd, name, status, entry)
        if entry is None or (entry.kind == "folder" and path.count(b"/") + 1 >= MAX_DEPTH):
            has_strays = True
            continue
        entries.append(entry)
        if entry.kind == "file":
            files.append(status)
            has_strays |= bool(mode_in(status) & 0o7000)
    mode, old = own.st_mode & 0o777, before.listing.folders.get(path)
    if old and mode == mode_on_disk(old.mode, is_folder=True):
        mode = old.mode
    return Folder.of(mode, entries), Seen(status_of(own), b"".join(files), has_strays)


def _read_entry(
    folder: int, name: bytes, status: bytes, old: Entry | None
) -> tuple[Entry | None, bytes]:
    """No entry for what cannot be listed or read."""
    mode = mode_in(status)
    if stat.S_ISDIR(mode):
        return Entry(name, "folder"), status
    try:
        if stat.S_ISLNK(mode):
            return Entry(name, "link", target=os.readlink(name, dir_fd=folder)), status
        if stat.S_ISREG(mode):
            with OpenFile(open_file(folder, name)) as file:
                now = os.fstat(file.fd)
                if equal_but_for_links(status_of(now), status):
                    _outlast_tick(now)
                    bits = old.mode if old and mode & 0o777 == mode_on_disk(old.mode) else mode
                    digest = digest_of(file.fd, now.st_size)
                    return Entry(name, "file", bits & 0o777, now.st_size, digest), status_of(now)
    except OSError as error:
        if error.errno in _SHORTAGES:
            raise
    return None, status


def _outlast_tick(status: os.stat_result) -> None:
    """Wait until a further write would be sure to change the status."""
    if (age := abs(time.time() - status.st_ctime)) < _CLOCK_TICK:
        time.sleep(_CLOCK_TICK - age)
