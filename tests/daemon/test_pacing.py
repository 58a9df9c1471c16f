"""`--bwlimit` on the bodies of requests, which share it with the links."""

import random

from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer

from _sketchcast_node.daemon import download
from _sketchcast_node.daemon.pacing import Bucket
from _sketchcast_node.disk.files import OpenFile
from _sketchcast_node.web import body


async def test_a_body_never_reserves_more_than_a_moment_of_the_rate(tmp_path, monkeypatch):
    content, bucket, reserved = random.Random(0).randbytes(100_001), Bucket(100_000), []

    async def take(count):
        reserved.append(count)

    async def echo(request):
        parts = await body.Body(request, 30).read(len(content) + 1)
        (tmp_path / "file").write_bytes(b"".join(parts))
        opened = download._Opened(OpenFile.at(tmp_path / "file"), len(content), b"")
        return await download._send(request, opened, b"file")

    bucket.take = take
    for module in body, download:  # as for a caller on another machine
        monkeypatch.setattr(module, "pace_of", lambda *_: bucket.slices)
    (app := web.Application()).router.add_get("/", echo)
    async with TestClient(TestServer(app)) as client:
        assert await (await client.get("/", data=content)).read() == content
    assert max(reserved) == 4000 and sum(reserved) == 2 * len(content)
