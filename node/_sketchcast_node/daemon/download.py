"""`GET /v1/files/{name}`: one verified version, whole or a range of it."""

import asyncio
import os
import re
from urllib.parse import quote

from aiohttp import web

from _sketchcast_node.daemon.node import Node
from _sketchcast_node.disk.reading import PIECE_BYTES
from _sketchcast_node.names import check_file_name
from _sketchcast_node.web.api import HttpError
from _sketchcast_node.web.conditions import Conditions
from _sketchcast_node.web.pace import OUTWARD, pace_of


async def download(node: Node, request: web.Request) -> web.StreamResponse:
    name, shelf = check_file_name(request.match_info["name"]), node.shelf
    if shelf is None or node.config is None or node.config.role == "relay":
        raise HttpError(404, "only terminals and the source serve files")
    opened = shelf.open(name)
    if opened is None and any(manifest.name == name for manifest in shelf.manifests()):
        await asyncio.sleep(0.2)  # a commit may be between its rename and its record
        if (opened := shelf.open(name)) is None:
            raise HttpError(503, f"{name!r} is being checked or repaired; try again shortly")
    if opened is None:
        raise HttpError(404, f"{node.name} has no file {name!r}")
    copy, manifest = opened
    written_at = os.fstat(copy.fd).st_mtime_ns

    etag, size = f'"{manifest.digest.hex()}"', manifest.size
    headers = {
        "ETag": etag,
        "Accept-Ranges": "bytes",
        "Content-Type": "application/octet-stream",
        "Content-Disposition": f"attachment; filename*=UTF-8''{quote(name, safe='')}",
    }
    conditions = Conditions(request)
    if not conditions.is_expected(etag[1:-1]):
        raise HttpError(412, f"{name!r} is now another version")
    if conditions.is_known(etag[1:-1]):
        return web.Response(status=304, headers={"ETag": etag})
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
    for offset in span[::PIECE_BYTES] if request.method == "GET" else ():
        piece = await asyncio.to_thread(copy.read, offset, min(PIECE_BYTES, span.stop - offset))
        if os.fstat(copy.fd).st_mtime_ns != written_at:  # edited by hand: break off, short
            response.force_close()
            break
        if pace:
            await pace(len(piece))
        await response.write(piece)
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
