"""Unpack a file that was compressed or archived, to no more than a limit."""

import bz2
import gzip
import io
import lzma
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import PurePath
from typing import IO, Any

from _sketchcast_coordinator.topology.errors import TopologyError, listing, quote
from _sketchcast_coordinator.topology.text import check_size

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zip", ".tar", ".tgz")

_SPREADSHEET = "this is a spreadsheet or another office file; save the links as CSV"
_DAMAGE = (
    *(OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError),
    *(zstd.ZstdError, zipfile.BadZipFile, tarfile.TarError),
)


def unpack(data: bytes, limit: int) -> bytes:
    """The content of a packed file, such as a `.gz` or a `.tar.gz`; any other file as it is."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise TopologyError(_SPREADSHEET)
    for _ in range(2):
        if (opener := _opener(data)) is None:
            break
        try:
            with opener(io.BytesIO(data)) as file:
                data = file.read(limit + 1)
        except _DAMAGE as error:
            raise TopologyError(f"cannot be unpacked ({error}); is the file whole?") from None
        check_size(data, limit, "unpacked file")
    return data


def _opener(data: bytes) -> Callable[[IO[bytes]], Any] | None:
    marks: tuple[tuple[int, bytes, Callable[[IO[bytes]], Any]], ...] = (
        (0, b"\x1f\x8b", gzip.open),
        (4, b"1AY&SY", bz2.open),
        (0, b"\xfd7zXZ\0", lzma.open),
        (0, b"\x28\xb5\x2f\xfd", zstd.open),
        (0, b"PK\x03\x04", _open_zip),
        (257, b"ustar\0", _open_tar),
        (257, b"ustar  \0", _open_tar),
    )
    return next((opener for at, mark, opener in marks if data.startswith(mark, at)), None)


def _open_zip(file: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(file)
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        raise TopologyError(_SPREADSHEET)
    return archive.open(_only([name for name in archive.namelist() if not name.endswith("/")]))


def _open_tar(file: IO[bytes]) -> IO[bytes] | None:
    archive = tarfile.TarFile(fileobj=file)
    return archive.extractfile(_only([member.name for member in archive if member.isfile()]))


def _only(names: Sequence[str]) -> str:
    names = [name for name in names if not PurePath(name).name.startswith(".")]  # macOS adds those
    if len(names) != 1:
        raise TopologyError(
            f"the archive holds {len(names)} files ({listing([quote(n) for n in names], 5)}); "
            "unpack it and name one"
        )
    return names[0]
