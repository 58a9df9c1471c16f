"""The coordinator's end of the control channel, against scripted nodes that dial in."""

import asyncio
from contextlib import suppress
from types import SimpleNamespace

import msgpack
import pytest
from aiohttp import WSMsgType

from _sketchcast_coordinator.client.status import print_status, shortcomings
from _sketchcast_coordinator.service.cluster import Cluster
from _sketchcast_coordinator.service.lag import Timeline
from _sketchcast_coordinator.service.seeding import Member
from _sketchcast_node.config import NodeConfig
from _sketchcast_node.protocol.control import differences


class Seeder:
    name, scheme, source = "fleet", "passthrough", "s"

    def __init__(self, *terminals, **only):
        self.members = {"s": Member("source")}
        self.members |= {t: Member("terminal", only=only.get(t, ())) for t in terminals}

    def config(self, node):
        return NodeConfig(network="0" * 16, name=node, role=self.members[node].role)


class Node:
    """The far end of a socket. It agrees to every call."""

    def __init__(self, cluster, name, files=None, versions=(2,), **facts):
        self.calls, self.result, self._frames = [], {}, asyncio.Queue()
        self.say("Hello", versions=versions)
        facts = {"name": name, "pid": 1, "state": "ready", "seeded": "old"} | facts
        self.say("Change", node=facts, files=files or {})
        self.attached = asyncio.create_task(cluster.attach(name, self))

    def say(self, kind, **fields):
        self.raw(msgpack.packb((kind, fields)))

    def raw(self, data):
        self._frames.put_nowait(SimpleNamespace(type=WSMsgType.BINARY, data=data))

    async def leave(self):
        self._frames.put_nowait(SimpleNamespace(type=WSMsgType.CLOSED))
        await self.attached

    async def receive(self):
        return await self._frames.get()

    async def send_bytes(self, data):
        kind, fields = msgpack.unpackb(data)
        if kind == "Call":
            self.calls.append(fields["what"])
            self.say("Reply", id=fields["id"], result=self.result)


def file(name, version, **fields):
    held = {"version": version, "size": 1000, "digest": f"{version:064x}"}
    return {
        name: {"name": name, "newest": version, "state": "current", "error": None} | held | fields
    }


async def settled(cluster):
    for _ in range(20):
        await asyncio.sleep(0)
    await cluster.refresh()
    return cluster.status()


@pytest.fixture(autouse=True)
async def hang_up():
    yield
    for task in asyncio.all_tasks() - {asyncio.current_task()}:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


def test_only_what_differs_is_sent():
    old = {"same": {"a": 1}, "other": {"a": 1, "b": 2}, "gone": {"a": 1}}
    new = {"same": {"a": 1}, "other": {"a": 1, "b": None}, "new": {"a": None}}
    assert differences(old, new) == {"other": {"b": None}, "gone": None, "new": {"a": None}}


async def test_what_a_later_release_adds_is_ignored(tmp_path):
    cluster = Cluster(Seeder(), tmp_path, None)
    source = Node(cluster, "s", file("f", 1, colour="red"), versions=(2, 3), mood="fine")
    source.say("Gossip", about="nothing")
    source.say("Change", files={"f": {"newest": 2, "colour": "blue"}}, weather="rain")
    status = await settled(cluster)
    assert status.ready and [(f.version, f.newest) for f in status.files] == [(1, 2)]


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ({"versions": (1,)}, "older release; upgrade sketchcast there"),
        ({"versions": (3,)}, "newer release; upgrade sketchcast here"),
        ({"pid": "one"}, "malformed: pid"),
        ({"files": {"f": {"version": 1}}}, "malformed: name"),
    ],
)
async def test_a_node_that_cannot_be_understood_is_hung_up_on(tmp_path, script, cause):
    cluster = Cluster(Seeder("t"), tmp_path, None)
    await Node(cluster, "t", **script).attached
    node = cluster.status().nodes["t"]
    assert node.state == "unseeded" and cause in node.error and cause in node.last_error


async def test_a_second_connection_replaces_the_first_and_all_that_it_told(tmp_path):
    cluster = Cluster(Seeder(), tmp_path, None)
    first = Node(cluster, "s", file("old", 1))
    await settled(cluster)
    Node(cluster, "s", file("new", 1), seeded=cluster.seeder.config("s").digest)
    await first.attached
    status = await settled(cluster)
    assert status.ready and [f.name for f in status.files] == ["new"]


async def test_removed_names_and_names_that_a_terminal_does_not_take(tmp_path):
    cluster = Cluster(Seeder("kept", "gone", "new", "picky", picky=("*.txt",)), tmp_path, None)
    removal = file("f", 2, kind="removed")
    Node(cluster, "s", removal | file("g", 1))
    Node(cluster, "kept", file("f", 1) | file("g", 1))
    Node(cluster, "gone", removal | file("g", 1))
    Node(cluster, "new", file("g", 1, digest="of a source that was wiped"))
    Node(cluster, "picky")
    status = await settled(cluster)
    assert [f.name for f in status.files] == [f.name for f in status.nodes["gone"].files] == ["g"]
    assert list(shortcomings(status.model_dump())) == [
        "kept lacks the removal of f",
        "new lacks g (1 version)",
    ]


async def test_the_sources_word_counts_only_for_a_terminal_that_cannot_be_asked(tmp_path):
    cluster = Cluster(Seeder("away", "repairing"), tmp_path, None)
    source = Node(cluster, "s", file("f", 2))
    source.result = {"f": {"version": 2, "terminals": ["away", "repairing"]}}
    Node(cluster, "repairing", file("f", 2, state="updating", digest=None))
    status = await settled(cluster)
    assert (status.nodes["away"].behind, status.nodes["repairing"].behind) == ({}, {"f": 1})


async def test_200_terminals_take_a_line_each_and_are_asked_nothing(tmp_path, capsys):
    names = [f"replica-{number}" for number in range(200)]
    cluster = Cluster(Seeder(*names), tmp_path, None)
    files = file("a", 7, way="aligned", bytes=50) | file("b", 3, kind="folder")
    Node(cluster, "s", files)
    nodes = [Node(cluster, name, files) for name in names]
    nodes[5].say("Change", files=file("a", 4, state="failed", error="disk \x1b[2Jfull"))
    await settled(cluster)
    await nodes[5].leave()
    print_status((await settled(cluster)).model_dump())
    assert {tuple(node.calls) for node in nodes} == {("configure",)}
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert len(lines) < 225 and "a 7 1 kB 1 aligned 50 B 95%" in lines
    assert lines[-5].startswith("replica-5 unreachable 4, 3 3 versions,")
    assert lines[-2:] == [r"replica-5: a failed: disk \x1b[2Jfull", "1 of 200 terminals is behind."]


def test_lag_counts_from_the_first_version_that_is_lacked():
    timeline = Timeline({})
    for version in range(1, 5001):
        timeline.note({"f": SimpleNamespace(newest=version)}, now=version)
    assert len(timeline.times["f"]) <= 64
    for behind in (1, 2, 30, 400, 4000, 5000):
        lag = 5001 - timeline.since("f", behind)
        assert behind <= lag <= 1.3 * behind
