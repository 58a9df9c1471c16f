"""The files that a dialogue brings, kept at their final paths in a hidden tree of their own."""

import os
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from _sketchcast_node.disk.files import OpenFile, mapped
from _sketchcast_node.disk.reading import extents
from _sketchcast_node.disk.walking import Cursor, open_folder
from _sketchcast_node.folders.asking import LargeFile
from _sketchcast_node.folders.listing import Member, split
from _sketchcast_node.store.drafts import Draft
from _sketchcast_node.store.trees.survey import open_file
from _sketchcast_node.store.trees.writing import Writer


class Arrivals:
    """A TreeAsker's Site. `abandon` is told of the tree if nobody takes it over."""

    def __init__(self, path: Path, live: OpenFile | None, abandon: Callable[[Path], None]) -> None:
        path.mkdir(0o700)
        self.path, self.top = path, OpenFile(open_folder(path))
        self.abandon = weakref.finalize(self, abandon, path)
        self._live, self._writer = live, Writer(path.parent)
        self._old, self._new = Cursor(live.fd if live else -1), Cursor(self.top.fd)
        self._has = bytearray()  # by file number

    def has(self, number: int) -> bool:
        return number < len(self._has) and self._has[number] == 1

    def pause(self) -> None:
        """Close the folders that were kept open from one file to the next."""
        self._old.enter(b"")
        self._new.enter(b"")

    def read(self, old: Member, most: int) -> bytes:
        with suppress(OSError), self._open(self._old, old) as file:
            return os.pread(file.fd, min(old.size, most), 0)
        return b""

    def put(self, new: Member, data: memoryview) -> None:
        self._writer.create(*self._make_room(new), new.mode, bytes(data))

    def begin(self, new: Member, old: Member | None) -> LargeFile:
        file, size = None, 0
        if old:
            with suppress(OSError):
                file = self._open(self._old, old)
                size = min(old.size, os.fstat(file.fd).st_size)
        draft = Draft(self._writer.area, new.size, file)

        def finish() -> bytes:
            with draft.fresh() as staged:
                digest = draft.digest(staged)
                self._writer.place(*self._make_room(new), new.mode, staged)
            return digest

        if file is None:
            return LargeFile(b"", None, draft, finish)
        return LargeFile(mapped(file.fd, size), list(extents(file.fd, size)), draft, finish)

    def repeat(self, new: Member, earlier: Member) -> None:
        with self._open(self._new, earlier) as file:
            self._writer.copy(*self._make_room(new), new.mode, file.fd, new.size)

    def _open(self, cursor: Cursor, member: Member) -> OpenFile:
        folder, name = split(member.path)
        return OpenFile(open_file(cursor.enter(folder), name))

    def _make_room(self, new: Member) -> tuple[int, bytes]:
        self._has += bytes(max(0, new.number + 1 - len(self._has)))
        self._has[new.number] = 1
        folder, name = split(new.path)
        return self._new.enter(folder, make=True), name
