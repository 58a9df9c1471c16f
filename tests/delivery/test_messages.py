"""Whatever a neighbour sends, the answer is a ProtocolError or nothing."""

import random
from contextlib import suppress

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from _sketchcast_node.coding.forms import Form, Rows
from _sketchcast_node.delivery.effects import Send
from _sketchcast_node.errors import ProtocolError
from _sketchcast_node.protocol.manifest import Manifest, Stamp
from _sketchcast_node.protocol.messages import (
    Need,
    Packet,
    Report,
    Span,
    Wish,
    agree,
    decode,
    encode,
)
from tests.delivery.promise import read
from tests.delivery.world import NAME, World, quick_disk

LINKS = {("s", "r"): 16, ("r", "t"): 16}
CONTENT = random.Random(0).randbytes(40 * 4096)


@settings(max_examples=500, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 9), st.binary(max_size=60))
def test_random_bytes_are_refused_or_understood(kind, body):
    with suppress(ProtocolError):
        message = decode(bytes([kind]) + body)
        assert decode(encode(message)) == message


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"\x05\xdd\xff\xff\xff\xff",  # an array of four thousand million entries
        b"\x06\xc6\xff\xff\xff\xff",
        b"\x05" + b"\x91" * 100_000,
        encode(Manifest("../x", Stamp(1, 1), 1, bytes(32), Rows())),
        encode(Manifest("x", Stamp(1, 1), 2**40 + 1, bytes(32), Rows())),
        encode(Manifest("x", Stamp(1, -1), 1, bytes(32), Rows())),
        encode(Manifest("x", Stamp(1, 1), 1, bytes(32), Rows(-1))),
        encode(Report(1, "t", needed=Rows(-(2**63)))),
    ],
    ids=range(9),
)
def test_claims_beyond_the_limits_are_refused(data):
    with pytest.raises(ProtocolError):
        decode(data)


def test_the_fields_of_a_later_release_are_ignored_at_every_depth():
    span = {"form": 1, "wanted": 7, "colour": "red"}
    fields = {"name": "x", "newest": {"tag": 5, "spans": [span], "age": [1]}, "mood": {"a": 1}}
    kind = encode(Need("x"))[:1]
    assert decode(kind + msgpack.packb(fields)) == Need("x", Wish(5, 0, (Span(1, wanted=7),)))


def test_a_field_at_its_default_costs_nothing():
    assert msgpack.unpackb(encode(Need("x", done=True))[1:]) == {"name": "x", "done": True}


def test_two_ends_agree_on_the_newest_version_that_both_speak():
    assert (agree([1, 2, 99]), agree([1]), agree([])) == (2, None, None)


@pytest.mark.parametrize(
    ("start", "stop", "payload", "cause"),
    [(1, 2, b"", "out of order"), (0, 2**50, b"", "not asked for"), (0, 1, b"xx", "payload")],
)
def test_a_packet_must_be_the_next_one_asked_for(start, stop, payload, cause):
    with quick_disk() as root:
        world = World(root, {("s", "t"): 16}, ["t"], [], random.Random(0))
        world.settle()
        manifest = Manifest(NAME, Stamp(1, 1), len(CONTENT), bytes(32), Rows())
        machine = world.hosts["t"].machine
        machine.receive("s", manifest, 0)
        packet = Packet(manifest.tag, Form.WHOLE, stop, start=start, payload=payload)
        with pytest.raises(ProtocolError, match=cause):
            machine.receive("s", packet, 0)


def test_mutated_traffic_raises_nothing_else_and_shows_no_wrong_byte():
    assert sum(map(refusals_of_mutated_traffic, range(10))) > 10


def refusals_of_mutated_traffic(seed):
    rng, refused = random.Random(seed), 0
    with quick_disk() as root:
        world = World(root, LINKS, ["t"], ["r", "t"], rng, packet_bytes=20_000)
        for version in range(12):
            world.publish(CONTENT[:-1] + bytes([version]))
            world.promise.publications.clear()  # a forged report could acknowledge anything
            for _ in range(150):
                busy = [queue for queue in world.queues.values() if queue]
                if busy and rng.random() < 0.15:
                    queue = rng.choice(busy)
                    data = bytearray(queue[0].data)
                    data[rng.randrange(min(len(data), 70))] = rng.choice([0, 1, 2, 127, 255])
                    queue[0] = Send(queue[0].peer, bytes(data), is_packet=False)
                try:
                    world.step()
                except ProtocolError:
                    refused += 1
                    for link in LINKS:
                        world.cut(link)
                    world.connect_all()
        assert read(world.hosts["t"].copy) in (None, *world.promise.versions)
    return refused
