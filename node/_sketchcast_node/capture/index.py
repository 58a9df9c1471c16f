"""The digests of a folder's files, kept between runs so that only what moved is read again.

It is a cache. One that is missing, damaged or of another format costs a full reading.
"""

import os
import struct
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from _sketchcast_node.disk.statuses import STATUS_BYTES, each
from _sketchcast_node.folders.listing import Entry, Folder

# An entry's *stamp* is its status, and an entry with the same stamp as before has the same content.
NO_STAMP = b"\xff" * STATUS_BYTES  # of an entry that could change without its status showing it

_FORMAT = b"sketchcast scan 1\n"
_RECORD = struct.Struct("<Q16sQQQ")  # inode, key, and the lengths of the three strings
_CHECKSUM_BYTES = 32
_UNUSED_SECONDS = 30 * 86400  # after which the index of another folder is deleted
_BATCH = 4096


class Record(NamedTuple):
    """One folder of the tree."""

    key: bytes  # a digest of its mode and of its entries' names
    stamps: bytes  # one for each entry of `folder`, in order
    folder: Folder

    @classmethod
    def of(cls, key: bytes, mode: int, stamped: Iterable[tuple[bytes, Entry]]) -> "Record":
        """The entries come in the order of their names. Few are held at once, as objects."""
        shapes, contents, stamps = [Folder.of(mode, ()).shape], [], []
        rest = iter(stamped)
        while batch := list(islice(rest, _BATCH)):
            part = Folder.of(mode, (entry for _, entry in batch))
            shapes.append(part.shape.removeprefix(shapes[0]))
            contents.append(part.contents)
            stamps.append(b"".join([stamp for stamp, _ in batch]))
        return cls(key, b"".join(stamps), Folder(b"".join(shapes), b"".join(contents)))

    def stamped(self) -> Iterator[tuple[bytes, Entry]]:
        return zip(each(self.stamps), self.folder.entries(), strict=True)


Records = dict[int, Record]  # by the folder's inode, so that renaming it loses nothing


def index_folder() -> Path:
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(cache, "sketchcast", "folders")


def index_path(published: Path) -> Path:
    """Links are not resolved: releases that take turns behind one link share an index."""
    return index_folder() / blake3(os.fsencode(published.absolute())).hexdigest(16)


def load(path: Path) -> Records:
    records: Records = {}
    with suppress(OSError, struct.error), path.open("rb") as file:
        left, hasher = os.fstat(file.fileno()).st_size - _CHECKSUM_BYTES, blake3()

        def read(count: int) -> bytes:
            hasher.update(data := file.read(min(count, max(left - file.tell(), 0))))
            return data

        if read(len(_FORMAT)) == _FORMAT:
            while file.tell() < left:
                inode, key, *lengths = _RECORD.unpack(read(_RECORD.size))
                stamps, shape, contents = map(read, lengths)
                records[inode] = Record(key, stamps, Folder(shape, contents))
            if file.read() == hasher.digest():
                with suppress(OSError):
                    os.utime(path)  # it is in use
                return records
    return {}


def save(path: Path, records: Records) -> None:
    """Not synced: the checksum tells what a crash has damaged."""
    draft, hasher = path.with_name(f"{path.name}.{os.getpid()}"), blake3()
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            for data in _strings(records):
                hasher.update(data)
                file.write(data)
            file.write(hasher.digest())
        # Renaming over the old one would make ext4 write the new one out at once.
        path.unlink(missing_ok=True)
        draft.rename(path)
    finally:
        with suppress(OSError):
            draft.unlink()
    for other in path.parent.iterdir():
        with suppress(OSError):
            if other.stat().st_mtime < time.time() - _UNUSED_SECONDS:
                other.unlink()


def _strings(records: Records) -> Iterator[bytes]:
    yield _FORMAT
    for inode, (key, stamps, (shape, contents)) in records.items():
        yield _RECORD.pack(inode, key, len(stamps), len(shape), len(contents))
        yield from (stamps, shape, contents)
