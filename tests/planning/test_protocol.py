"""The state machine: locality, any order of delivery, and bad messages."""

import copy
import random
from collections import Counter, defaultdict, deque

import msgpack
import numpy as np
import pytest

from _sketchcast_node.errors import ProtocolError
from _sketchcast_node.limits import MAX_MESSAGE_BYTES, MAX_TERMINALS
from _sketchcast_node.planning.planner import Planner
from tests.planning.support import build, finished, network, planners_of

DIAMOND = build(
    [("s", "a", 2), ("s", "b", 3), ("a", "b", 1), ("a", "t", 2), ("b", "t", 2)], caches=["b", "t"]
)


def shuffled_run(planners, seed):
    """Start nodes and serve links in random order. Returns every (sender, receiver, payload)."""
    chance = random.Random(seed)
    links, unstarted, log = defaultdict(deque), list(planners), []
    while events := [*unstarted, *(link for link, queue in links.items() if queue)]:
        event = chance.choice(events)
        if event in unstarted:
            unstarted.remove(event)
            node, outbox = event, planners[event].start()
        else:
            sender, node = event
            log.append((sender, node, links[event].popleft()))
            outbox = planners[node].receive(sender, log[-1][2])
        for neighbour, payload in outbox:
            links[node, neighbour].append(payload)
    return log


@pytest.fixture(scope="module")
def transcript():
    return shuffled_run(planners_of(DIAMOND), 0)


def test_the_order_of_delivery_changes_nothing():
    topology = network("butterfly-traps")
    expected = {node: planner.plan for node, planner in finished(topology).items()}
    assert all(expected.values())
    for seed in range(2):
        planners = planners_of(topology)
        shuffled_run(planners, seed)
        assert {node: planner.plan for node, planner in planners.items()} == expected


def test_each_link_carries_one_message_each_way_per_iteration(transcript):
    arcs = {(link.tail, link.head) for link in DIAMOND.links}
    counts = Counter((sender, receiver) for sender, receiver, _ in transcript)
    assert set(counts) == arcs | {(head, tail) for tail, head in arcs}
    assert set(counts.values()) == {finished(DIAMOND)["s"].plan.iterations + 1}


def test_a_node_needs_only_its_own_view_and_its_neighbours_messages(transcript):
    view = DIAMOND.view("b")
    assert {link.peer for link in (*view.in_links, *view.out_links)} == {"s", "a", "t"}
    alone = Planner(view)
    alone.start()
    for sender, receiver, payload in transcript:
        if receiver == "b":
            alone.receive(sender, payload)
    assert alone.plan == finished(DIAMOND)["b"].plan
    assert alone.receive("a", b"late") == []


def test_messages_stay_small_with_the_most_terminals():
    terminals = [f"t{i}" for i in range(MAX_TERMINALS)]
    links = [("s", "r", 1), *(("r", t, 1) for t in terminals)]
    planners = planners_of(build(links, terminals, caches=["r"]))
    outbox = [
        sent for t in terminals for sent in planners["r"].receive(t, planners[t].start()[0][1])
    ]
    ((_, first),) = planners["s"].receive("r", outbox[0][1])
    assert len(first) < MAX_MESSAGE_BYTES / 50  # an audit's message is twice as long


def moments(transcript, node):
    """The node's planner just before each message that it gets."""
    planner = Planner(DIAMOND.view(node))
    planner.start()
    for sender, receiver, payload in transcript:
        if receiver == node:
            yield planner, sender, payload
            planner.receive(sender, payload)


def test_messages_out_of_order_or_malformed_are_refused(transcript):
    last = None
    for planner, sender, payload in moments(transcript, "b"):
        iteration, note, numbers = msgpack.unpackb(payload)
        bad = [
            ("stranger", payload),
            (sender, payload[:-1]),
            (sender, payload + b"\0"),
            (sender, bytes(MAX_MESSAGE_BYTES + 1)),
            (sender, msgpack.packb([iteration + 1, note, numbers])),
            (sender, msgpack.packb([iteration, {"kind": "begin"}, numbers])),
            (sender, msgpack.packb([iteration, {"kind": "keep", "best": 63}, numbers])),
            (sender, msgpack.packb([iteration, note, numbers + bytes(8)])),
            *([last] if last else []),
        ]
        for poison in (np.nan, np.inf, -1e200):
            poisoned = np.float64(poison).tobytes() + numbers[8:]
            bad.append((sender, msgpack.packb([iteration, note, poisoned])))
        for message in bad:
            with pytest.raises(ProtocolError, match="bad planning message"):
                planner.receive(*message)
        last = sender, payload
    assert planner.plan is not None


def mutate(payload, chance):
    iteration, note, raw = msgpack.unpackb(payload)
    numbers = np.frombuffer(raw).copy()
    if note and chance.random() < 0.5:
        note[chance.choice(list(note))] = chance.choice([0, 1, 63, -1, None, [], [5], "vary", 1e99])
    elif len(numbers) and chance.random() < 0.7:
        spots = chance.choices(range(len(numbers)), k=chance.choice([1, 100]))
        numbers[spots] = chance.choice([0, -1, 5e-324, 1e140, -1e140])
    else:
        damaged = bytearray(payload)
        damaged[chance.randrange(min(len(damaged), 60))] = chance.randrange(256)
        return bytes(damaged)
    return msgpack.packb([iteration, note, numbers.tobytes()])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("node", ["s", "b", "t"])
def test_fuzzed_messages_raise_nothing_but_protocol_errors(transcript, node):
    chance, outcomes = random.Random(0), Counter()
    inbox = [(sender, payload) for sender, receiver, payload in transcript if receiver == node]
    planner = Planner(DIAMOND.view(node))
    planner.start()
    for index, (sender, payload) in enumerate(inbox):
        has_note = msgpack.unpackb(payload)[1] is not None
        for _ in range(6 if has_note else chance.random() < 0.2):
            # The source's search is a generator, so it is rebuilt instead of copied.
            victim = Planner(DIAMOND.view(node)) if node == "s" else copy.deepcopy(planner)
            if node == "s" and index > 30:
                break
            past = inbox[:index] if node == "s" else []
            try:
                for message in (*past, (sender, mutate(payload, chance)), *inbox[index + 1 :][:8]):
                    victim.receive(*message)
                outcomes["survived"] += 1
            except ProtocolError:
                outcomes["refused"] += 1
        planner.receive(sender, payload)
    assert outcomes["refused"] and outcomes["survived"]
