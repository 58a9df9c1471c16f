"""The sizes of packets, and making each only once."""

import random

import pytest

from _sketchcast_node.delivery.packets import PacketSizes
from _sketchcast_node.errors import ProtocolError
from _sketchcast_node.limits import MAX_PAYLOAD_BYTES
from _sketchcast_node.protocol.messages import Answer, decode, encode
from _sketchcast_node.store.payloads import Payload, Payloads
from _sketchcast_node.store.workspace import DiskWorkspace
from tests.delivery.promise import read
from tests.delivery.world import World, quick_disk

MIB = 1 << 20


def test_only_a_link_that_has_just_been_fast_gets_large_packets():
    sizes = PacketSizes(0)
    for head, count in ("fast", 10 * MIB), ("filling its buffers", 5 * MIB):
        sizes.count(head, count)
    sizes.tick(0.1)
    assert sizes.most_bytes("fast", MIB) == MAX_PAYLOAD_BYTES
    assert sizes.most_bytes("filling its buffers", MIB) == MIB
    sizes.count("fast", 10 * MIB)
    sizes.tick(2)
    assert sizes.most_bytes("fast", MIB) == MIB


def test_the_largest_payload_is_taken_and_a_larger_one_refused():
    answer = Answer(1 << 55, 1 << 40, 8 * MIB, 1 << 31, 1000, bytes(MAX_PAYLOAD_BYTES))
    assert decode(encode(answer)) == answer
    with pytest.raises(ProtocolError, match="too long"):
        decode(encode(answer) + bytes(1024))


def test_neighbours_that_get_the_same_stripes_share_each_reading(monkeypatch):
    reads, real = [], DiskWorkspace.read
    monkeypatch.setattr(DiskWorkspace, "read", lambda *a: reads.append(a[2]) or real(*a))
    heads, content = ["a", "b", "c"], random.Random(0).randbytes(4 << 16)
    with quick_disk() as root:
        world = World(root, {("s", head): 16 for head in heads}, heads, heads, random.Random(0))
        world.publish(content)
        world.settle()
        assert [read(world.hosts[head].copy) for head in heads] == [content] * 3
    assert sorted(reads) == [0, 16, 32, 48]


def test_kept_payloads_are_bounded_and_go_with_their_workspace():
    payloads = Payloads()
    for start in range(40):
        payloads.keep((1, start), Payload(start + 1, bytes(MIB)))
    assert [start for start in range(40) if payloads.get((1, start), 99)] == list(range(16, 40))
    assert payloads.get((1, 39), 39) is None  # it goes further than was asked
    payloads.close(1)
    assert payloads.get((1, 39), 99) is None
