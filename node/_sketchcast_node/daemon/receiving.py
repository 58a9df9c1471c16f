"""Streaming an upload to disk, one piece being written while the next comes in."""

import asyncio
from collections.abc import AsyncIterator

from aiohttp import StreamReader, http_exceptions, web
from blake3 import blake3

from _sketchcast_node.disk.files import Staged
from _sketchcast_node.disk.reading import hash_zeros
from _sketchcast_node.limits import MAX_FILE_BYTES
from _sketchcast_node.web import sparse
from _sketchcast_node.web.api import HttpError

_PIECE_BYTES = 2 << 20  # whole pages, so that pages of zeros become holes

Piece = tuple[int, list[bytes]]  # an offset, and the bytes from there on


def check_size(size: int | None) -> None:
    if size and size > MAX_FILE_BYTES:
        raise HttpError(413, f"the file is larger than the limit of {MAX_FILE_BYTES >> 40} TiB")


async def receive(request: web.Request, staged: Staged, timeout: float) -> bytes:
    """Fill `staged` with the uploaded file, and return its digest."""
    hasher = blake3()

    def store(offset: int, chunks: list[bytes]) -> None:
        piece = b"".join(chunks)
        hash_zeros(hasher, offset - staged.size)
        hasher.update(piece)
        staged.resize(offset + len(piece))
        staged.write(offset, piece)
        staged.start_writeback()

    pieces = _extents if request.content_type == sparse.MEDIA_TYPE else _plain
    writing = None
    try:
        async for piece in pieces(request.content, timeout):
            if writing:
                await writing
            writing = asyncio.get_running_loop().run_in_executor(None, store, *piece)
    except (
        EOFError,
        TimeoutError,
        http_exceptions.HttpProcessingError,
        web.RequestPayloadError,
    ) as error:
        raise HttpError(400, "the upload broke off, and nothing was published") from error
    if writing:
        await writing
    return hasher.digest()


async def _plain(body: StreamReader, timeout: float) -> AsyncIterator[Piece]:
    offset = 0
    while chunks := await _read(body, _PIECE_BYTES, timeout):
        start, offset = offset, offset + sum(map(len, chunks))
        check_size(offset)
        yield start, chunks


async def _extents(body: StreamReader, timeout: float) -> AsyncIterator[Piece]:
    async def exactly(count: int) -> list[bytes]:
        chunks = await _read(body, count, timeout)
        if sum(map(len, chunks)) < count:
            raise EOFError
        return chunks

    stop = 0
    while True:
        offset, length = sparse.EXTENT.unpack(b"".join(await exactly(sparse.EXTENT.size)))
        if offset < stop:
            raise HttpError(400, "the upload's extents overlap")
        check_size(stop := offset + length)
        if not length:
            yield offset, []
            return
        for start in range(offset, stop, _PIECE_BYTES):
            yield start, await exactly(min(_PIECE_BYTES, stop - start))


async def _read(body: StreamReader, count: int, timeout: float) -> list[bytes]:
    """Fewer than `count` bytes only at the body's end."""
    chunks = []
    while count:
        async with asyncio.timeout(timeout):
            if not (chunk := await body.read(count)):
                break
        chunks.append(chunk)
        count -= len(chunk)
    return chunks
