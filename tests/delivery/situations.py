"""Networks, contents and steps that the scenarios share."""

import random
from collections import Counter

from tests.delivery.promise import read

BASE = random.Random(0).randbytes(200 * 4096)
_WORDS = [random.Random(seed).randbytes(3).hex().encode() + b" " for seed in range(500)]
TEXT = b"".join(random.Random(0).choices(_WORDS, k=len(BASE) // 7 + 1))[: len(BASE)]
BUTTERFLY = dict.fromkeys(
    [
        tuple(link.split())
        for link in ("s 1", "s 2", "1 3", "2 3", "3 4", "1 t1", "2 t2", "4 t1", "4 t2")
    ],
    8,
)
HALVES = dict.fromkeys([("s", "a"), ("s", "b"), ("a", "t"), ("b", "t")], 8)


def star(count):
    """The source, a relay, and this many terminals below it."""
    return {("s", "r"): 16, **{("r", f"t{i}"): 16 for i in range(count)}}


def insert(content, seed=0):
    rng = random.Random(seed)
    at = rng.randrange(len(content) // 10)
    return content[:at] + rng.randbytes(100) + content[at:]


def deliver(world, content, share=None, seconds=0):
    """Returns the payload bytes on each link."""
    world.traffic = Counter(dict.fromkeys(world.links, 0))
    published = world.publish(content, share)
    world.settle(seconds)
    assert published.has_arrived, world.story()
    assert all(read(world.hosts[t].copy) == content for t in world.terminals)
    return world.traffic


def sent(world, kind):
    return [entry[-1] for entry in world.transcript if isinstance(entry[-1], kind)]
