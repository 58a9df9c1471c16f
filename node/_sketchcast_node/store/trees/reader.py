"""Reading one version's files, to answer questions or a GET."""

import os
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from _sketchcast_node.alignment.dialogue import Question
from _sketchcast_node.disk.files import OpenFile
from _sketchcast_node.disk.reading import digest_of
from _sketchcast_node.disk.statuses import equal_but_for_links, status_of
from _sketchcast_node.disk.walking import Cursor
from _sketchcast_node.folders.answering import MemberChangedError, TreeAnswerer
from _sketchcast_node.folders.listing import Entry, split
from _sketchcast_node.folders.questions import LARGE_BYTES
from _sketchcast_node.store.trees.survey import Survey, open_file


@dataclass(eq=False)
class Tree:
    """A tree that has been live. Its open top follows it when it is retired."""

    top: OpenFile
    survey: Survey
    path: Path | None = None  # once it is retired
    readers: "weakref.WeakSet[Reader]" = field(default_factory=weakref.WeakSet)

    @property
    def is_in_use(self) -> bool:
        """Whether some node may still be getting its version from this tree."""
        return any(reader.used_at for reader in list(self.readers))

    def open(self, path: bytes) -> OpenFile:
        folder, name = split(path)
        with Cursor(self.top.fd) as cursor:
            return OpenFile(open_file(cursor.enter(folder), name))

    def open_verified(self, path: bytes) -> tuple[OpenFile, Entry] | None:
        """None if the listing has no such file. Raises MemberChangedError if it is damaged."""
        found = self.survey.file(path)
        if found is None:
            return None
        entry, status = found
        try:
            file = self.open(path)
        except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
            raise MemberChangedError(path) from error
        now = status_of(os.fstat(file.fd))
        if now == status or (
            equal_but_for_links(now, status) and digest_of(file.fd, entry.size) == entry.digest
        ):
            return file, entry
        raise MemberChangedError(path)


FindTree = Callable[[bytes], Tree | None]  # by the version's digest


class Reader:
    """An Answerer for the version that `tree` is now. It keeps the tree from being reused."""

    def __init__(self, tree: Tree, find: FindTree, distrust: Callable[[bytes], None]) -> None:
        self._distrust = distrust
        self._answerer = TreeAnswerer(tree.survey.listing, _Opener(tree, find))
        self.used_at = 0.0
        tree.readers.add(self)

    def answer(self, question: Question) -> bytes:
        self.used_at = time.monotonic()
        try:
            return self._answerer.answer(question)
        except MemberChangedError as error:
            self._distrust(error.path)
            raise

    def rest(self) -> None:
        self._answerer.rest()


class _Opener:
    def __init__(self, tree: Tree, find: FindTree) -> None:
        self._tree, self._find, self._digest = tree, find, tree.survey.listing.digest

    @contextmanager
    def __call__(self, path: bytes) -> Iterator[int]:
        tree = self._find(self._digest) or self._tree  # a repair gives a version another tree
        try:
            file = tree.open(path)
        except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
            raise MemberChangedError(path) from error
        with file:
            now = os.fstat(file.fd)
            if now.st_size >= LARGE_BYTES:  # the answerer checks the digests of small files
                found = tree.survey.file(path)
                if not (found and equal_but_for_links(status_of(now), found[1])):
                    raise MemberChangedError(path)
            yield file.fd
