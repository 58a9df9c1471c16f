"""`GET /v1/files/{name}`, and of a file in a folder: one verified version, or a range of it."""

import asyncio
import os
import re
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes

from aiohttp import web

from _sketchcast_node.daemon.node import Node
from _sketchcast_node.disk.files import OpenFile
from _sketchcast_node.disk.reading import PIECE_BYTES
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.names import check_file_name
from _sketchcast_node.schema import Kind
from _sketchcast_node.store.shelf import DiskShelf
from _sketchcast_node.web.api import HttpError
from _sketchcast_node.web.conditions import Conditions
from _sketchcast_node.web.pace import OUTWARD, pace_of

_TRIES = 5  # a new version may be between its rename and its record


class _Opened(NamedTuple):
    file: OpenFile
    size: int
    digest: bytes


async def get_file(node: Node, request: web.Request) -> web.StreamResponse:
    name = check_file_name(request.match_info["name"])

    def open_file(shelf: DiskShelf) -> _Opened | None:
        opened = shelf.open(name)
        return _Opened(opened[0], opened[1].size, opened[1].digest) if opened else None

    return await _send(request, await _open(node, name, "file", open_file), name.encode())


async def get_member(node: Node, request: web.Request) -> web.StreamResponse:
    name = check_file_name(request.match_info["name"])
    path = unquote_to_bytes("/".join(request.rel_url.raw_parts[4:]))  # it need not be UTF-8

    def open_member(shelf: DiskShelf) -> _Opened | None:
        before = shelf.held(name)
        try:
            opened = shelf.open_member(name, path)
        except SketchcastError:  # it is damaged, and will be repaired
            return None
        if opened is None and before and before == shelf.held(name):
            shown = path[:200].decode(errors="replace")
            raise HttpError(404, f"the folder {name!r} has no regular file {shown!r}")
        return _Opened(opened[0], opened[1].size, opened[1].digest) if opened else None

    opened = await _open(node, name, "folder", open_member)
    return await _send(request, opened, path.rpartition(b"/")[2])


async def _open(
    node: Node, name: str, kind: Kind, open_it: Callable[[DiskShelf], _Opened | None]
) -> _Opened:
    shelf = node.shelf
    if shelf is None or node.config is None or node.config.role == "relay":
        raise HttpError(404, "only terminals and the source serve files")
    for attempt in range(_TRIES):
        await asyncio.sleep(0.05 * attempt)
        manifest = shelf.held(name) or next((m for m in shelf.manifests() if m.name == name), None)
        if manifest is None or manifest.kind == "removed":
            raise HttpError(404, f"{node.name} has no {kind} {name!r}")
        if manifest.kind != kind:
            hint = "add a file's path" if kind == "file" else "leave the path out"
            raise HttpError(404, f"{name!r} is a {manifest.kind}; {hint}")
        if opened := await asyncio.to_thread(open_it, shelf):
            return opened
    message = f"{name!r} is being checked or repaired; try again shortly"
    raise HttpError(503, message, {"Retry-After": "1"})


async def _send(request: web.Request, opened: _Opened, name: bytes) -> web.StreamResponse:
    file, size, digest = opened
    written_at, etag = os.fstat(file.fd).st_mtime_ns, f'"{digest.hex()}"'
    conditions = Conditions(request)
    if not conditions.is_expected(digest.hex()):
        raise HttpError(412, "the file is now another version")
    if conditions.is_known(digest.hex()):
        return web.Response(status=304, headers={"ETag": etag})
    headers = {
        "ETag": etag,
        "Accept-Ranges": "bytes",
        "Content-Type": "application/octet-stream",
        "Content-Disposition": f"attachment; filename*=UTF-8''{quote(name, safe='')}",
    }
    span = _range(request, etag, size)
    if span is not None:
        if not span:
            message = f"the range lies outside the file's {size} bytes"
            raise HttpError(416, message, {"Content-Range": f"bytes */{size}"})
        headers["Content-Range"] = f"bytes {span.start}-{span.stop - 1}/{size}"

    response = web.StreamResponse(status=200 if span is None else 206, headers=headers)
    span = range(size) if span is None else span
    response.content_length = len(span)
    await response.prepare(request)
    pace = pace_of(request, OUTWARD)
    with suppress(OSError):  # the status has been sent, so all that is left is to break off
        for offset in span[::PIECE_BYTES] if request.method == "GET" else ():
            piece = await asyncio.to_thread(file.read, offset, min(PIECE_BYTES, span.stop - offset))
            if os.fstat(file.fd).st_mtime_ns != written_at:  # edited by hand
                break
            if pace:
                async for part in pace(piece):
                    await response.write(part)
            else:
                await response.write(piece)
        else:
            return response
    response.force_close()
    return response


def _range(request: web.Request, etag: str, size: int) -> range | None:
    """The bytes asked for, or None for the whole file."""
    if request.method != "GET" or request.headers.get("If-Range", etag) != etag:
        return None
    match = re.fullmatch(r"(?i)bytes=([0-9]{0,99})-([0-9]{0,99})", request.headers.get("Range", ""))
    first, last = match.groups() if match else ("", "")
    if not (first or last) or (first and last and int(last) < int(first)):
        return None  # several ranges or a malformed one, which HTTP lets a server ignore
    if not first:
        return range(max(size - int(last), 0), size)
    return range(size)[int(first) : int(last) + 1 if last else None]
