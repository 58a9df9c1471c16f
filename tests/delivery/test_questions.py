"""Versions that travel as questions and answers: shifted files and compressed first versions."""

import random

import pytest

from _sketchcast_node.alignment.file import FileAnswerer
from _sketchcast_node.errors import ProtocolError
from _sketchcast_node.protocol.messages import MAX_OPEN_QUERIES, Answer, Packet, Query
from tests.delivery.promise import read
from tests.delivery.situations import BASE, BUTTERFLY, HALVES, TEXT, deliver, insert, sent, star
from tests.delivery.world import NAME
from tests.integration.harness import rewrite_pages

EIGHT = " ".join(f"t{i}" for i in range(8))


def ways(world):
    return {world.hosts[t].machine.view(NAME).way for t in world.terminals}


def scatter(content, seed):
    rng, new = random.Random(seed), bytearray(content)
    for _ in range(8000):
        new[rng.randrange(len(new))] ^= 1
    return bytes(new)


def test_an_insertion_costs_little_and_a_relay_asks_once_for_all(make):
    world = make(star(8), EIGHT, EIGHT)
    deliver(world, BASE)
    traffic = deliver(world, insert(BASE))
    assert traffic["s", "r"] == traffic["r", "t0"] == traffic["r", "t7"] < len(BASE) / 200
    assert ways(world) == {"aligned"}


def test_a_first_version_is_compressed_only_if_that_pays(make):
    world = make(star(2), "t0 t1", "t0 t1")
    assert deliver(world, TEXT)["s", "r"] < len(TEXT) / 2 and ways(world) == {"compressed"}
    deliver(world, None)
    world.transcript.clear()
    assert deliver(world, BASE)["s", "r"] == len(BASE) and ways(world) == {"whole"}
    assert not sent(world, Query)


def test_a_small_first_version_is_not_padded_to_a_block(make):
    assert deliver(make(star(1), "t0", "t0"), BASE[:300])["r", "t0"] < 400


def test_answers_travel_in_coded_stripes_at_the_planned_shares(make):
    alone = deliver(make({("s", "t"): 16}, "t", "t"), TEXT)["s", "t"]
    assert set(deliver(make(BUTTERFLY, "t1 t2", "t1 t2"), TEXT).values()) == {alone // 2}


@pytest.mark.parametrize("settings", [{"scheme": "paper"}, {"share": 0.01}])
def test_the_paper_scheme_and_a_fixed_budget_ask_no_question(make, settings):
    share = settings.get("share")
    world = make(star(1), "t0", "t0", scheme=settings.get("scheme", "passthrough"))
    assert deliver(world, TEXT, share)["r", "t0"] >= len(TEXT)
    assert deliver(world, insert(TEXT), share)["r", "t0"] >= len(TEXT)
    assert not sent(world, Query)


def test_the_way_follows_a_file_whose_habits_change(make):
    world, content, seen = make(star(1), "t0", "t0"), random.Random(2).randbytes(4 << 20), []
    deliver(world, content)
    for seed, shifts in enumerate([False, False, True, True, False, False]):
        content = insert(content, seed) if shifts else scatter(content, seed)
        world.transcript.clear()
        assert deliver(world, content)["r", "t0"] < len(content) / 10
        seen.append((*ways(world), bool(sent(world, Query)), bool(sent(world, Packet))))
    assert seen == [
        ("sketch", True, True),  # with no history, a few questions decide
        ("sketch", False, True),
        ("aligned", True, True),  # the push was in vain, once
        ("aligned", True, False),
        ("sketch", True, True),
        ("sketch", False, True),
    ]


def test_replicas_in_any_state_end_right_and_the_current_one_pays_nothing_for_them(make):
    names = "t0 t1 t2 t3"
    world = make(star(4), names, names)
    deliver(world, TEXT)
    world.kill("t1")
    content = TEXT
    for seed in range(3):
        world.publish(content := insert(content, seed), wait="connected")
        world.settle()
    for name, copy in ("t2", rewrite_pages(content, 9)), ("t3", BASE):
        world.kill(name)
        world.edit(name, copy)
    world.traffic.clear()
    world.publish(content := insert(content, 9))
    for name in "t1", "t2", "t3":
        world.start(name)
    world.connect_all()
    world.settle()
    assert all(read(world.hosts[t].copy) == content for t in world.terminals)
    cost = [world.traffic["r", t] for t in world.terminals]
    assert cost[0] < cost[1] < cost[2] < cost[3] < len(content) / 2 and cost[0] < len(content) / 200


def test_a_replica_that_takes_nothing_in_holds_up_no_other(make):
    world = make(star(2), "t0 t1", "t0 t1", packet_bytes=4096)
    deliver(world, TEXT)
    world.pace = {("r", "t1"): 0}
    world.edit("t1", None)
    world.tick(0)
    for seed in range(4):
        world.publish(content := insert(TEXT, seed), wait="none")
        world.settle()
        assert read(world.hosts["t0"].copy) == content


def test_a_terminal_that_relays_answers_from_its_own_copy(make):
    world = make({("s", "a"): 16, ("a", "b"): 16}, "a b", "a b")
    deliver(world, TEXT)
    world.kill("s")
    world.edit("b", TEXT[1000:])
    world.settle(seconds=6)
    assert read(world.hosts["b"].copy) == TEXT


def test_hops_overlap(make):
    """The last of a chain asks its first question before the first has stored the version."""
    world = make({("s", "a"): 16, ("a", "b"): 16, ("b", "c"): 16}, "a b c", "a b c")
    deliver(world, BASE)
    world.transcript.clear()
    traffic = deliver(world, insert(BASE))
    story = world.story()
    assert story.index("b -> c: Answer") < story.index("a notes: 'file' version 2 stored")
    assert len(set(traffic.values())) == 1


def test_a_relay_cache_lapses_when_a_version_is_aligned(make):
    world = make(HALVES, "t", "a b t")
    deliver(world, BASE)
    traffic = deliver(world, insert(BASE))
    assert traffic["s", "a"] == traffic["a", "t"]
    assert world.hosts["a"].machine.view(NAME).state == "lapsed"


def test_holders_that_answer_differently_are_not_mixed(make):
    world = make(HALVES | {("s", "a"): 16, ("s", "b"): 16}, "a b t", "a b t")
    deliver(world, TEXT)
    world.tamper["b"] = lambda m: m._replace(check=m.check + 1) if isinstance(m, Answer) else m
    world.edit("t", None)
    world.settle(seconds=3)
    assert read(world.hosts["t"].copy) == TEXT
    assert "uses one in-link alone" in world.story() and "digest check" not in world.story()


def test_a_senseless_question_troubles_only_whoever_asked(make):
    world = make(star(2), "t0 t1", "t0 t1")
    deliver(world, TEXT)
    world.tamper["t1"] = lambda m: m._replace(text=b"\x7f?") if isinstance(m, Query) else m
    published = world.publish(content := insert(TEXT))
    world.settle()
    assert read(world.hosts["t0"].copy) == content
    assert published.outcome.terminals == {"t0": "stored", "t1": "failed"}
    assert not world.hosts["s"].machine.view(NAME).error


def test_an_answer_may_not_outgrow_its_question(make):
    world = make({("s", "t"): 16}, "t", "t")
    world.tamper["s"] = lambda m: m._replace(size=1 << 40) if isinstance(m, Answer) else m
    world.publish(TEXT)
    world.settle()
    assert "an answer is longer than its question allows" in world.story()


def test_open_queries_are_limited(make):
    world = make({("s", "t"): 16}, "t", "t")
    deliver(world, TEXT)
    source = world.hosts["s"].machine
    with pytest.raises(ProtocolError, match="queries are open"):
        for number in range(2 * MAX_OPEN_QUERIES + 1):
            source.receive("t", Query(source.view(NAME).newest.tag, number, 1, b"?"), 0)


def test_the_source_computes_each_answer_once(make, monkeypatch):
    asked, answer = [], FileAnswerer.answer
    monkeypatch.setattr(FileAnswerer, "answer", lambda *a: (asked.append(a[1]), answer(*a))[1])
    world = make({("s", f"t{i}"): 16 for i in range(8)}, EIGHT, EIGHT)
    deliver(world, TEXT)
    deliver(world, random.Random(1).randbytes(99) + TEXT)
    assert len(asked) == len(set(asked)) > 1
