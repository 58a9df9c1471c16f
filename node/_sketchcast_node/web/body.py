"""Reading a request's body. All that the headers say about it is either honoured or refused.

A header that was ignored would turn a fragment, or a wrapping, into the file itself.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import suppress

from aiohttp import HttpVersion11, http_exceptions, web

from _sketchcast_node.web.checksums import checksums
from _sketchcast_node.web.codings import decoders
from _sketchcast_node.web.failure import HttpError
from _sketchcast_node.web.pace import INWARD, pace_of

# Each of these says that the body is only a part of the file, or that the file is elsewhere.
_PARTIAL = (
    "Content-Range",
    "Range",
    "X-Update-Range",
    "Upload-Offset",
    "Upload-Length",
    "Upload-Incomplete",
    "OC-Chunked",
    "X-Amz-Copy-Source",
)
_READ_BYTES = 2 << 20
_BROKEN = TimeoutError, http_exceptions.HttpProcessingError, web.RequestPayloadError


class Body:
    """The decoded bytes of a request. Making one checks the headers, and reads nothing.

    The end shows as a short read only after the codings and checksums have been found whole, so
    a caller must read to the end before it acts. `timeout` is the longest silence, in seconds.
    """

    def __init__(self, request: web.Request, timeout: float) -> None:
        _refuse_what_is_not_honoured(request)
        self._request, self.timeout = request, timeout
        self._decoders, self._checksums = decoders(request), checksums(request)
        self._chunks, self._rest = self._decoded(), memoryview(b"")

    async def read(self, count: int) -> list[memoryview]:
        """`count` bytes, or fewer at the end."""
        parts = []
        while count:
            self._rest = self._rest or memoryview(await anext(self._chunks, b""))
            if not self._rest:
                break
            parts.append(self._rest[:count])
            self._rest, count = self._rest[count:], count - len(parts[-1])
        return parts

    async def exactly(self, count: int) -> list[memoryview]:
        parts = await self.read(count)
        if sum(map(len, parts)) < count:
            raise _broke_off("it ended early")
        return parts

    async def as_sent(self) -> AsyncIterator[bytes]:
        """The bytes undecoded and unchecked, for passing on together with the headers."""
        request = self._request
        if expects_continue(request):
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            request.writer.output_size = 0  # the answer proper has not begun
        pace = pace_of(request, INWARD)
        if not pace and (request.content_length or 0) > 16 * _READ_BYTES:
            with suppress(AttributeError):  # asyncio's own reads of 256 KiB cost more per byte
                request.transport.max_size = _READ_BYTES  # type: ignore[union-attr]
        while True:
            try:
                async with asyncio.timeout(self.timeout):
                    chunk = await request.content.readany()
            except _BROKEN as error:
                is_silence = isinstance(error, TimeoutError)
                cause = f"nothing came for {self.timeout:g} s" if is_silence else "it is malformed"
                raise _broke_off(cause) from error
            if not chunk:
                return
            if pace:
                async for piece in pace(chunk):
                    yield piece
            else:
                yield chunk

    async def _decoded(self) -> AsyncIterator[bytes]:
        async for chunk in self.as_sent():
            if self._decoders or self._checksums:
                pieces = self._decode(chunk)
                while piece := await asyncio.to_thread(next, pieces, b""):
                    yield piece
            else:
                yield chunk
        for decoder in self._decoders:
            decoder.finish()
        for checksum in self._checksums:
            checksum.finish()

    def _decode(self, chunk: bytes) -> Iterator[bytes]:
        self._add_up(chunk, is_decoded=False)
        pieces: Iterable[bytes] = [chunk]
        for decoder in self._decoders:
            pieces = decoder.decode(pieces)
        for piece in pieces:
            self._add_up(piece, is_decoded=True)
            yield piece

    def _add_up(self, data: bytes, *, is_decoded: bool) -> None:
        for checksum in self._checksums:
            if checksum.is_of_decoded == is_decoded:
                checksum.update(data)


def expects_continue(request: web.Request) -> bool:
    """Whether the client holds its body back until it is asked for."""
    expectation = request.headers.get("Expect", "").lower()
    return expectation == "100-continue" and request.version >= HttpVersion11


def _broke_off(cause: str) -> HttpError:
    return HttpError(400, f"the upload broke off ({cause}), and nothing was published")


def refuse_parts(request: web.Request) -> None:
    """A change is always to the whole of something."""
    headers = request.headers
    partial = [name for name in _PARTIAL if name in headers]
    if headers.get("Upload-Complete", "?1") != "?1":
        partial.append("Upload-Complete")
    if partial:
        raise HttpError(
            400, f"{partial[0]} is not supported; a request takes or removes a whole file"
        )


def _refuse_what_is_not_honoured(request: web.Request) -> None:
    refuse_parts(request)
    headers = request.headers
    transfer = ",".join(headers.getall("Transfer-Encoding", ())).strip().lower()
    if transfer not in ("", "chunked"):
        raise HttpError(400, "Transfer-Encoding can only be chunked; compress by Content-Encoding")
    if not transfer and request.content_length is None:
        raise HttpError(411, "a body needs Content-Length, or Transfer-Encoding: chunked")
    if "Trailer" in headers:
        raise HttpError(400, "trailers are not read; send their fields as headers")
    wrapping = headers.get("Content-Transfer-Encoding", "binary").lower()
    if wrapping not in ("binary", "8bit", "7bit"):
        raise HttpError(415, "Content-Transfer-Encoding is not supported; send the bytes as such")
    media_type = headers.get("Content-Type", "").lower()
    # A browser gives a saved page the type multipart/related, but with no boundary.
    if media_type.startswith("multipart/") and not media_type.endswith("/related"):
        raise HttpError(415, "a form is not supported; send the file as the body, as curl -T does")
