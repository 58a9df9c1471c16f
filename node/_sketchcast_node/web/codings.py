"""Undoing a body's `Content-Encoding`, in pieces of bounded size.

aiohttp could do it, but it would inflate before the token is checked, and on the event loop. It
would also take a stream that was cut off for a whole one.
"""

import sys
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

from aiohttp import web

from _sketchcast_node.web.failure import HttpError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_KNOWN = ("gzip", "x-gzip", "deflate", "zstd")
_MOST_CODINGS = 4
_PIECE_BYTES = 1 << 20
_STEP_BYTES = 128 << 10


class Decoder:
    """Undoes one coding. Several streams may follow one another, as in `cat a.gz b.gz`."""

    def __init__(self, coding: str) -> None:
        self._coding = coding
        self._stream: Any = None  # the decompressors have no type in common

    def decode(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        try:
            for chunk in _in_steps(chunks):
                while chunk:
                    if self._stream is None or self._stream.eof:
                        self._stream = self._start(chunk[0])
                    yield from self._drain(chunk)
                    chunk = self._stream.unused_data if self._stream.eof else b""
        except (zlib.error, zstd.ZstdError) as error:
            raise HttpError(400, f"the body is not valid {self._coding}: {error}") from error

    def finish(self) -> None:
        if self._stream is None or not self._stream.eof:
            raise HttpError(400, f"the body's {self._coding} stream is cut off")

    def _start(self, first_byte: int) -> Any:
        if self._coding == "zstd":
            return zstd.ZstdDecompressor()
        if self._coding != "deflate":
            return zlib.decompressobj(16 + zlib.MAX_WBITS)
        has_header = first_byte & 0xF == 8  # some clients leave out zlib's header
        return zlib.decompressobj(zlib.MAX_WBITS if has_header else -zlib.MAX_WBITS)

    def _drain(self, data: bytes) -> Iterator[bytes]:
        stream = self._stream
        while not stream.eof and (piece := stream.decompress(data, _PIECE_BYTES)):
            yield piece
            data = getattr(stream, "unconsumed_tail", b"")  # zstd keeps what it has not used


def _in_steps(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """A decompressor copies the input that it has not used yet, at every call."""
    for chunk in chunks:
        yield from (chunk[at : at + _STEP_BYTES] for at in range(0, len(chunk), _STEP_BYTES))


def decoders(request: web.Request) -> list[Decoder]:
    """One for each of the request's codings, in the order in which they are undone."""
    listed = ",".join(request.headers.getall("Content-Encoding", ())).lower().split(",")
    codings = [name for coding in listed if (name := coding.strip()) not in ("", "identity")]
    if len(codings) > _MOST_CODINGS or not set(codings) <= set(_KNOWN):
        raise HttpError(
            415,
            f"cannot undo the Content-Encoding {', '.join(codings)[:80]!r}; use gzip, deflate or"
            " zstd, or leave the header out to have the bytes taken as they are",
            {"Accept-Encoding": "gzip, deflate, zstd"},
        )
    return [Decoder(coding) for coding in reversed(codings)]
