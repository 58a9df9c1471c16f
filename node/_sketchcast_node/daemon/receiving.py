"""Streaming an upload to disk, one piece being written while the next comes in."""

import asyncio
from collections.abc import AsyncIterator

from aiohttp import web
from blake3 import blake3

from _sketchcast_node.daemon.orders import check_size
from _sketchcast_node.disk.files import Staged
from _sketchcast_node.disk.reading import hash_zeros
from _sketchcast_node.web import sparse
from _sketchcast_node.web.api import HttpError
from _sketchcast_node.web.body import Body

_PIECE_BYTES = 4 << 20

Piece = tuple[int, list[memoryview]]  # an offset, and the bytes from there on


def is_sparse(request: web.Request) -> bool:
    media_type = request.content_type
    if media_type.startswith("application/x-sketchcast-") and media_type != sparse.MEDIA_TYPE:
        raise HttpError(415, f"this source does not know {media_type[:80]}; upgrade it")
    return media_type == sparse.MEDIA_TYPE


async def receive(body: Body, staged: Staged, *, has_extents: bool) -> bytes:
    """Fill `staged` with the uploaded file, and return its digest."""
    hasher = blake3()

    def store(offset: int, chunks: list[memoryview]) -> None:
        hash_zeros(hasher, offset - staged.size)
        staged.resize(offset + sum(map(len, chunks)))
        for chunk in chunks:
            hasher.update(chunk)
            staged.write(offset, chunk)
            offset += len(chunk)
        staged.start_writeback()

    writing = None
    async for piece in _extents(body) if has_extents else _plain(body):
        if writing:
            await writing
        writing = asyncio.get_running_loop().run_in_executor(None, store, *piece)
    if writing:
        await writing
    return hasher.digest()


async def _plain(body: Body) -> AsyncIterator[Piece]:
    offset = 0
    while chunks := await body.read(_PIECE_BYTES):
        start, offset = offset, offset + sum(map(len, chunks))
        check_size(offset)
        yield start, chunks


async def _extents(body: Body) -> AsyncIterator[Piece]:
    stop = 0
    while True:
        offset, length = sparse.EXTENT.unpack(b"".join(await body.exactly(sparse.EXTENT.size)))
        if offset < stop:
            raise HttpError(400, "the upload's extents overlap")
        check_size(stop := offset + length)
        if not length:
            if await body.read(1):
                raise HttpError(400, "the upload goes on after its last extent")
            yield offset, []
            return
        for start in range(offset, stop, _PIECE_BYTES):
            yield start, await body.exactly(min(_PIECE_BYTES, stop - start))
