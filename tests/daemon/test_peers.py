"""Links between real sockets in one process, with nothing behind them."""

import asyncio
from contextlib import AsyncExitStack

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from _sketchcast_node.config import NodeConfig
from _sketchcast_node.daemon import handshake, link, pulse
from _sketchcast_node.daemon.peers import Peers


class Events(list):
    def opened(self, peer):
        self.append(f"+{peer}")

    def closed(self, peer):
        self.append(f"-{peer}")

    def received(self, peer, data):
        self.append(len(data))


def config(name, tails=None, heads=(), network="0" * 16):
    stripes = dict.fromkeys(heads, 8)
    return NodeConfig(
        network=network, name=name, role="terminal", addresses=tails or {}, stripes=stripes
    )


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


@pytest.fixture
async def stack():
    async with AsyncExitStack() as stack:
        yield stack


async def listen(stack, handler):
    app = web.Application()
    app.router.add_get("/peer", handler)
    return str((await stack.enter_async_context(TestServer(app))).make_url(""))


async def start(stack, settings):
    events = Events()
    peers = Peers(settings, await stack.enter_async_context(aiohttp.ClientSession()), events)
    peers.url, peers.events = await listen(stack, peers.accept), events
    stack.callback(peers.configure, config(settings.name))
    return peers


async def test_other_neighbours_disturb_only_the_links_that_change(stack):
    tails = {name: await start(stack, config(name, heads=["h"])) for name in "abc"}
    head = await start(stack, config("h", {name: tails[name].url for name in "ab"}))
    await until(lambda: len(head.links) == 2)
    head.events.clear()
    head.configure(config("h", {name: tails[name].url for name in "bc"}))
    tails["b"].configure(config("b", heads=["h", "other"]))
    await until(lambda: "c" in head.links and not tails["a"].links)
    assert head.events == ["-a", "+c"] and tails["b"].events == ["+h"]
    tails["b"].configure(config("b", heads=["other"]))
    await until(lambda: "b" not in head.links)


async def test_a_link_ends_when_too_much_waits_but_not_for_what_has_left(stack, monkeypatch):
    monkeypatch.setattr(link, "MAX_QUEUED_BYTES", 8 << 20)
    tail, message, left = await start(stack, config("t", heads=["h"])), bytes(1 << 20), []
    client = await stack.enter_async_context(aiohttp.ClientSession())
    options = handshake.request_options(config("h", {"t": tail.url}), "t")
    head = await client.ws_connect(**options)
    await until(lambda: tail.links)
    for _ in range(10):
        tail.links["h"].send(message, shaped=True)
        assert await head.receive_bytes() == message
    assert tail.events == ["+h"]
    # A sender that waits for room is held back, also on a link with a delay.
    tail.links["h"].delay = 60
    for _ in range(3):
        tail.links["h"].send(message, lambda: left.append(1), shaped=True)
    await until(lambda: left)
    assert left == [1] and tail.events == ["+h"]
    for _ in range(6):
        tail.links["h"].send(message, shaped=True)
    await asyncio.wait_for(until(lambda: tail.events == ["+h", "-h"]), 4)  # before the pulse would


async def test_the_first_release_is_told_to_upgrade_on_either_side(stack):
    async def old_tail(_):
        return web.Response(status=426, headers={"Sketchcast-Refusal": "run the same release"})

    new = await start(stack, config("new", heads=["old"]))
    async with aiohttp.ClientSession() as client:
        hello = {"protocol": 1, "network": "0" * 16, "tail": "new", "head": "old"}
        with pytest.raises(aiohttp.WSServerHandshakeError) as refused:
            await client.ws_connect(new.url + "/peer", params=hello)
        assert handshake.cause_of(refused.value, "new").endswith("upgrade sketchcast on old")
        with pytest.raises(aiohttp.WSServerHandshakeError) as refused:
            await client.ws_connect(await listen(stack, old_tail) + "/peer")
        assert handshake.cause_of(refused.value, "old").endswith("upgrade sketchcast on old")
        later = hello | {"protocol": "2,3"}
        names = ["sketchcast.3", "sketchcast.2"]
        async with client.ws_connect(new.url + "/peer", params=later, protocols=names) as socket:
            assert socket.protocol == "sketchcast.2"


class Wire:
    """The far end of a Pulse. A second is one turn of its loop."""

    def __init__(self, monkeypatch, each_second, seconds=600):
        self.now = self.total = self.pings = self.pongs = 0
        self.answers = True
        sleep = asyncio.sleep

        async def second(_):
            await sleep(0)
            self.now += 1
            if self.now > seconds:
                raise TimeoutError
            each_second(self)

        monkeypatch.setattr(pulse.asyncio, "sleep", second)
        monkeypatch.setattr(pulse, "_bytes_received", lambda _: self.total)
        self.pulse = pulse.Pulse(self)

    def get_extra_info(self, _):
        return None

    async def ping(self):
        self.pings += 1
        self.total += 28 * self.answers

    async def pong(self):
        self.pongs += 1


async def test_an_idle_link_carries_three_pings_a_minute(monkeypatch):
    wire = Wire(monkeypatch, lambda _: None)
    with pytest.raises(TimeoutError):
        await wire.pulse.run()
    assert wire.pings <= 32 and not wire.pongs


@pytest.mark.parametrize(("sends", "longest"), [(True, 9), (False, 29)])
@pytest.mark.parametrize("death", [100, 107, 113])
async def test_silence_is_noticed_and_sooner_after_a_message(monkeypatch, death, sends, longest):
    def each_second(wire):
        wire.answers = wire.now < death
        if sends and wire.now == death:
            wire.pulse.sent()

    await (wire := Wire(monkeypatch, each_second)).pulse.run()
    assert 5 <= wire.now - death <= longest


async def test_a_long_message_on_a_slow_link_keeps_both_ends_alive(monkeypatch):
    def each_second(wire):
        wire.answers = False
        wire.total += 1000

    with pytest.raises(TimeoutError):
        await (wire := Wire(monkeypatch, each_second, seconds=60)).pulse.run()
    assert wire.pongs >= 59 and wire.pulse.is_trickling()
