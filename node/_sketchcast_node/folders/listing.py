"""The listing of a tree: all that one version of a folder is, apart from its files' bytes.

A listing holds one `Folder` for each folder of the tree, as two byte strings. So comparing two
listings takes a step for each folder and not for each file, and a million files take 60 MB.

    shape     the folder's mode in three octal digits, then a record for each entry, in the order
              of their names. A NUL goes before each record:
                  "f" MODE NAME          a file
                  "d" NAME               a folder, whose own shape holds its mode
                  "l" NAME "/" TARGET    a symbolic link
    contents  for each file: its size in 8 bytes, little-endian, and its BLAKE3 digest

The *outline* of a tree is all its shapes, each ended by two NULs. A folder comes before its
subfolders, and those come in the order of their names. A shape holds no path, so renaming a
folder changes one record, and no entry can lie outside the tree or behind a link.

This module imports nothing heavy, because the publisher uses it.
"""

import re
import struct
import sys
from array import array
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import accumulate, pairwise
from operator import attrgetter
from typing import Literal, NamedTuple

from blake3 import blake3

from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.limits import MAX_FILE_BYTES

FORMAT = 1
MAX_ENTRIES = 5_000_000
MAX_DEPTH = 128  # of folders below the top
MAX_NAME_BYTES = 255
MAX_PATH_BYTES = 4095  # from the top; also the limit of a link's target
MAX_OUTLINE_BYTES = 256 << 20  # also the limit of all the folders' paths together

CONTENT = struct.Struct("<Q32s")
END = b"\0\0"

_RECORD = re.compile(rb"f[0-7]{3}([^/]+)|d([^/]+)|l([^/]+)/(.+)", re.DOTALL)
_MODE = re.compile(rb"[0-7]{3}")
_FILE_NAMES = re.compile(rb"\0f[0-7]{3}([^\0]*)")
_NAMES = re.compile(rb"\0(?:f[0-7]{3}|[dl])([^\0/]*)")
_FOLDER_NAMES = re.compile(rb"\0d([^\0]*)")


class BadListingError(SketchcastError):
    """The tree breaks a rule or a limit. The message names the entry."""


class Entry(NamedTuple):
    """One name in a folder."""

    name: bytes
    kind: Literal["file", "folder", "link"]
    mode: int = 0  # of a file
    size: int = 0  # of a file
    digest: bytes = b""  # of a file
    target: bytes = b""  # of a link


class Folder(NamedTuple):
    """What one folder holds directly."""

    shape: bytes
    contents: bytes

    @classmethod
    def of(cls, mode: int, entries: Iterable[Entry]) -> "Folder":
        """The entries may come in any order. Set-id and sticky bits are dropped."""
        records, contents = [b"%03o" % (mode & 0o777)], []
        for name, kind, bits, size, digest, target in sorted(entries, key=attrgetter("name")):
            if b"/" in name or 0 in name or 0 in target:
                raise BadListingError(f"the entry {show(name)} holds a slash or a NUL")
            if kind == "file":
                records.append(b"f%03o%b" % (bits & 0o777, name))
                contents.append(CONTENT.pack(size, digest))
            else:
                records.append(b"d" + name if kind == "folder" else b"l%b/%b" % (name, target))
        return cls(b"\0".join(records), b"".join(contents))

    @property
    def mode(self) -> int:
        return int(self.shape[:3], 8)

    @property
    def file_count(self) -> int:
        return len(self.contents) // CONTENT.size

    def file_names(self) -> list[bytes]:
        return _FILE_NAMES.findall(self.shape)

    def folder_names(self) -> list[bytes]:
        return _FOLDER_NAMES.findall(self.shape)

    def names(self) -> list[bytes]:
        return _NAMES.findall(self.shape)

    def entries(self) -> Iterator[Entry]:
        contents = CONTENT.iter_unpack(self.contents)
        for record in self.shape.split(b"\0")[1:]:
            if record.startswith(b"f"):
                yield Entry(record[4:], "file", int(record[1:4], 8), *next(contents))
            elif record.startswith(b"d"):
                yield Entry(record[1:], "folder")
            else:
                name, _, target = record[1:].partition(b"/")
                yield Entry(name, "link", target=target)

    def file(self, name: bytes) -> tuple[int, Entry] | None:
        """The file of that name, and how many files come before it in this folder."""
        shape, at = self.shape + b"\0", 0
        while 0 not in name and (at := shape.find(name + b"\0", at + 1)) > 0:
            start = shape.rfind(b"\0", 0, at)
            if start > 0 and start == at - len(b"\0f644") and shape.startswith(b"\0f", start):
                place = shape.count(b"\0f", 0, start)
                content = CONTENT.unpack_from(self.contents, place * CONTENT.size)
                return place, Entry(name, "file", int(shape[at - 3 : at], 8), *content)
        return None


class Member(NamedTuple):
    """One file of a tree. Files are numbered from 0, in the order of the outline."""

    number: int
    path: bytes
    mode: int
    size: int
    digest: bytes


class Listing:
    """A whole tree. `folders` maps each folder's path to it; the top's path is empty."""

    def __init__(self, folders: Mapping[bytes, Folder]) -> None:
        """For folders from a scan, in any order. Call `check` before publishing them."""
        self.folders: dict[bytes, Folder] = {}
        waiting = [b""]
        while waiting:
            path = waiting.pop()
            self.folders[path] = folder = folders[path]
            waiting += [join(path, name) for name in reversed(folder.folder_names())]
        self._records: tuple[int, list[bytes]] = (-1, [])

    @classmethod
    def parse(cls, outline: bytes, known: "Listing | None" = None) -> "Listing":
        """Check an outline from a stranger. Every size and digest of the result is zero.

        A folder with the same shape as in `known` needs no second look at its names.
        """
        _check_totals(len(outline), entries=outline.count(0) - 2 * outline.count(END))
        is_ended = outline.endswith(END) and END + b"\0" not in outline
        if not is_ended or outline.count(END) > MAX_ENTRIES + 1:
            raise BadListingError("the listing is malformed")
        shapes, folders, waiting, path_bytes = iter(outline.split(END)[:-1]), {}, [b""], 0
        while waiting:
            path, shape = waiting.pop(), next(shapes, b"")
            same = known.folders.get(path) if known else None
            if same is None or same.shape != shape:
                _check_shape(path, shape)
            folders[path] = folder = Folder(shape, bytes(CONTENT.size * shape.count(b"\0f")))
            names = folder.folder_names()
            path_bytes += sum(len(path) + len(name) for name in names)
            _check_totals(path_bytes)
            waiting += [join(path, name) for name in reversed(names)]
        if next(shapes, None) is not None:
            raise BadListingError("the listing holds a folder that has no name")
        return cls(folders)

    def check(self, known: "Listing | None" = None) -> None:
        """Raise BadListingError if a receiver would refuse this tree."""
        Listing.parse(self.outline(), known)
        if self.size > MAX_FILE_BYTES:
            raise BadListingError(f"the folder holds more than {MAX_FILE_BYTES >> 40} TiB")

    def filled(self, contents: bytes | bytearray | memoryview, known: "Listing") -> "Listing":
        """This outline with these sizes and digests. It shares equal folders with `known`."""
        folders, view = {}, memoryview(contents)
        for (path, folder), span in zip(self.folders.items(), pairwise(self._firsts), strict=True):
            start, stop = (number * CONTENT.size for number in span)
            new, old = Folder(folder.shape, bytes(view[start:stop])), known.folders.get(path)
            folders[path] = old if old is not None and old == new else new
        return Listing(folders)

    def outline(self) -> bytes:
        return END.join([*(folder.shape for folder in self.folders.values()), b""])

    def contents(self) -> bytes:
        return b"".join([folder.contents for folder in self.folders.values()])

    @cached_property
    def digest(self) -> bytes:
        """The version's digest. The key keeps it apart from that of any file."""
        hasher = blake3(derive_key_context=f"sketchcast folder listing {FORMAT}")
        return hasher.update(self.outline()).update(self.contents()).digest()

    @cached_property
    def size(self) -> int:
        """The version's size: the bytes of all its files."""
        sizes = array("Q", self.contents())[:: CONTENT.size // 8]
        if sys.byteorder == "big":
            sizes.byteswap()
        return sum(sizes)

    @property
    def file_count(self) -> int:
        return self._firsts[-1]

    @cached_property
    def entry_count(self) -> int:
        return sum(folder.shape.count(0) for folder in self.folders.values())

    def member(self, number: int) -> Member:
        """Quick for numbers that follow each other, as one folder's names are kept at hand."""
        index = bisect_right(self._firsts, number) - 1
        path, place = self._paths[index], number - self._firsts[index]
        folder, (at_hand, records) = self.folders[path], self._records
        if at_hand != index:
            records = [record for record in folder.shape.split(b"\0") if record.startswith(b"f")]
            self._records = index, records
        size, digest = CONTENT.unpack_from(folder.contents, place * CONTENT.size)
        record = records[place]
        return Member(number, join(path, record[4:]), int(record[1:4], 8), size, digest)

    def numbers_in(self, path: bytes) -> range:
        """The numbers of the files that lie directly in this folder, if there is one."""
        index = self._indexes.get(path)
        return range(0) if index is None else range(*self._firsts[index : index + 2])

    @cached_property
    def _firsts(self) -> list[int]:
        return [0, *accumulate(folder.file_count for folder in self.folders.values())]

    @cached_property
    def _paths(self) -> list[bytes]:
        return list(self.folders)

    @cached_property
    def _indexes(self) -> dict[bytes, int]:
        return {path: index for index, path in enumerate(self.folders)}


EMPTY = Listing({b"": Folder.of(0o755, ())})


def join(folder: bytes, name: bytes) -> bytes:
    return folder + b"/" + name if folder else name


def split(path: bytes) -> tuple[bytes, bytes]:
    folder, _, name = path.rpartition(b"/")
    return folder, name


def show(path: bytes) -> str:
    """A path for a message: quoted, on one line, and of bounded length."""
    text = path.decode(errors="backslashreplace")
    return repr(text if len(text) <= 200 else f"{text[:100]}...{text[-97:]}")


def _check_totals(name_bytes: int, entries: int = 0) -> None:
    if entries > MAX_ENTRIES:
        raise BadListingError(f"the folder has more than {MAX_ENTRIES:,} entries")
    if name_bytes > MAX_OUTLINE_BYTES:
        raise BadListingError(f"the folder's names take more than {MAX_OUTLINE_BYTES >> 20} MiB")


def _check_shape(path: bytes, shape: bytes) -> None:
    if path.count(b"/") >= MAX_DEPTH:
        raise BadListingError(f"{show(path)} lies more than {MAX_DEPTH} folders deep")
    mode, *records = shape.split(b"\0")
    if not _MODE.fullmatch(mode):
        raise BadListingError(f"the listing of the folder {show(path)} is malformed")
    room, previous = MAX_PATH_BYTES - len(join(path, b"")), b""
    for record in records:
        found = _RECORD.fullmatch(record)
        if not found:
            raise BadListingError(f"the folder {show(path)} has a malformed entry: {show(record)}")
        name = found[1] or found[2] or found[3]
        if name in (b".", b".."):
            fault = "is not a name"
        elif name <= previous:
            fault = "is listed twice, or out of order"
        elif len(name) > MAX_NAME_BYTES:
            fault = f"has a name of more than {MAX_NAME_BYTES} bytes"
        elif len(name) > room:
            fault = f"has a path of more than {MAX_PATH_BYTES} bytes"
        elif len(found[4] or b"") > MAX_PATH_BYTES:
            fault = f"has a target of more than {MAX_PATH_BYTES} bytes"
        else:
            previous = name
            continue
        raise BadListingError(f"{show(join(path, name))} {fault}")
