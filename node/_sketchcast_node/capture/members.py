"""The bytes of a scanned folder's files, for as long as the source may ask for them.

The source asks after the scan, and a file may have changed by then. So the scan keeps copies of
what is likely to change. Any other file is opened again, and if it no longer has its digest, the
publisher scans once more.
"""

import os
import stat
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path

from _sketchcast_node.alignment.dialogue import Answerer, Question
from _sketchcast_node.capture.scratch import scratch_file, small_file, write_pieces
from _sketchcast_node.capture.snapshot import ChangedError, is_reached_directly
from _sketchcast_node.errors import describe
from _sketchcast_node.folders.listing import Listing

SMALL_BYTES = 1 << 20  # copies up to this size share one file; each larger one has a descriptor
_SMALLEST_CHARGE = 4096  # of `room` for a copy, which bounds their number too
_MANY_FILES = 20_000
_ANSWERING = "_sketchcast_node.folders.answering"


class Members:
    """`room` is the bytes that copies may take which are useful, but not necessary."""

    def __init__(self, top: Path, top_fd: int, room: int, stack: ExitStack) -> None:
        self.room = room
        self._top, self._top_fd, self._stack = os.fsencode(top).rstrip(b"/"), top_fd, stack
        self._lock = threading.Lock()
        self._shared: int | None = None
        self._shared_size = 0
        self._small: dict[bytes, tuple[int, int]] = {}  # size and offset in the shared file
        self._large: dict[bytes, int] = {}

    def full_path(self, path: bytes) -> Path:
        return Path(os.fsdecode(self._top + b"/" + path))

    def keep_bytes(self, path: bytes, data: bytes) -> None:
        with self._lock:
            if self._shared is None:
                self._shared = scratch_file(self.full_path(path), self._stack)
            write_pieces(self._shared, self._shared_size, [data], os.fsdecode(path))
            self._small[path] = len(data), self._shared_size
            self._shared_size += len(data)
            self.room -= max(len(data), _SMALLEST_CHARGE)

    def keep_pieces(self, path: bytes, pieces: Iterable[bytes]) -> int:
        """Returns the copy's descriptor, which stays ours."""
        with ExitStack() as stack:
            fd = scratch_file(self.full_path(path), stack)
            write_pieces(fd, 0, pieces, self.full_path(path))
            return self.keep_file(path, fd)

    def keep_file(self, path: bytes, fd: int) -> int:
        """For a file that is a private copy already."""
        with self._lock:
            self._small.pop(path, None)
            self._large[path] = own = os.dup(fd)
            self._stack.callback(os.close, own)
            self.room -= max(os.fstat(own).st_size, 8 * SMALL_BYTES)  # descriptors are scarce
        return own

    def forget(self, path: bytes) -> None:
        self._small.pop(path, None)
        self._large.pop(path, None)

    @contextmanager
    def open(self, path: bytes) -> Iterator[int]:
        if path in self._large:
            yield self._large[path]
            return
        if path in self._small:
            assert self._shared is not None
            with small_file(os.pread(self._shared, *self._small[path]), os.fsdecode(path)) as fd:
                yield fd
            return
        fd = self._original(path)
        try:
            yield fd
        finally:
            os.close(fd)

    def _original(self, path: bytes) -> int:
        try:
            fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW, dir_fd=self._top_fd)
        except OSError as error:
            raise ChangedError(f"{self.full_path(path)}: {error.strerror}") from error
        if stat.S_ISREG(os.fstat(fd).st_mode) and is_reached_directly(fd, self._top + b"/" + path):
            return fd
        os.close(fd)
        raise ChangedError(f"{self.full_path(path)} was replaced after it was read")


class FolderAnswerer:
    """Answers the source's questions. A small unchanged folder gets none, and is spared numpy."""

    def __init__(self, listing: Listing, members: Members) -> None:
        self._listing, self._members = listing, members
        self._tree: Answerer | None = None
        self._lock = threading.Lock()
        if listing.file_count >= _MANY_FILES:  # it can load while the source surveys its copy
            threading.Thread(target=import_module, args=[_ANSWERING]).start()

    def answer(self, question: Question) -> bytes:
        with self._lock:
            from _sketchcast_node.folders.answering import MemberChangedError, TreeAnswerer

            self._tree = self._tree or TreeAnswerer(self._listing, self._members.open)
        try:
            return self._tree.answer(question)
        except (MemberChangedError, OSError) as error:  # the latter if a mapped file is cut short
            raise ChangedError(describe(error)) from error
