"""What each link carries in chosen situations, with the real machines and no sockets."""

import random
import shutil

import numpy as np
import pytest

from _sketchcast_node.coding.network import independent
from _sketchcast_node.delivery.publication import Publication, UndeliveredError
from _sketchcast_node.protocol.messages import Need
from tests.delivery.promise import read
from tests.delivery.situations import BASE, BUTTERFLY, HALVES, deliver
from tests.delivery.world import NAME
from tests.integration.harness import rewrite_pages

NEXT = rewrite_pages(BASE, 4)
SMALL = len(BASE) // 10


def cached_version(world, node):
    held = world.hosts[node].shelf.held(NAME)
    return held and held.stamp.version


def test_the_middle_link_of_the_butterfly_mixes_both_halves(make):
    world = make(BUTTERFLY, "t1 t2", "")

    def vectors(tail, head):
        offer = world.hosts[tail].machine.wiring.offers[head]
        assert not offer.extra
        return np.frombuffer(offer.planned, "<u2").reshape(-1, 16)

    middle = vectors("3", "4")
    assert middle[:, :8].any(axis=1).all() and middle[:, 8:].any(axis=1).all()
    for side, terminal in (("1", "t1"), ("2", "t2")):
        assert len(independent(np.vstack([vectors(side, terminal), vectors("4", terminal)]))) == 16
    assert set(deliver(world, BASE).values()) == {len(BASE) // 2}


def test_a_terminal_that_is_short_of_rank_asks_for_just_what_it_lacks(make):
    world = make(HALVES | {("b", "t"): 5}, "t", "")
    traffic = deliver(world, BASE)
    assert (traffic["a", "t"], traffic["b", "t"]) == (len(BASE) * 11 // 16, len(BASE) * 5 // 16)


def test_a_relay_with_half_the_stripes_serves_a_terminal_without_a_cache(make):
    world = make(HALVES, "t", "a b", scheme="paper")
    deliver(world, BASE)
    assert world.hosts["a"].copy.stat().st_size == len(BASE) // 2
    traffic = deliver(world, NEXT, share=4 / 200)
    assert (traffic["s", "a"], traffic["a", "t"]) == (2 * 4 * 4096 // 2, len(BASE) // 2)


def test_a_change_within_the_budget_arrives_with_no_message_going_back(make):
    world = make(BUTTERFLY, "t1 t2", "t1 t2")
    deliver(world, BASE)
    world.publish(NEXT, 4 / 200)
    while True:
        for tail, head in BUTTERFLY:
            world.queues[head, tail].clear()
        if not world.step():
            break
    assert all(read(world.hosts[t].copy) == NEXT for t in ("t1", "t2"))


def test_a_relay_merges_the_needs_of_its_terminals(make):
    world = make({("s", "r"): 16, **{("r", f"t{i}"): 16 for i in range(3)}}, "t0 t1 t2", "t0 t1 t2")
    deliver(world, BASE)
    traffic = deliver(world, rewrite_pages(BASE, 20), share=0.01)
    assert traffic["s", "r"] == traffic["r", "t0"] < 1.2 * 20 * 4096


def test_a_relay_lets_its_cache_lapse_unless_whole_stripes_are_needed(make):
    # Each relay's stripe mixes all sixteen, so it sees every scattered change in every lane.
    links = {("s", "m"): 16, ("m", "a"): 1, ("m", "b"): 15, ("a", "t"): 1, ("b", "t"): 15}
    world, rng = make(links, "t", "a t"), random.Random(1)
    deliver(world, BASE)
    scattered = bytearray(BASE)
    for _ in range(1500):
        scattered[rng.randrange(len(BASE))] ^= 1
    assert deliver(world, bytes(scattered))["m", "a"] < len(BASE) / 16 / 5
    assert cached_version(world, "a") == 1
    world.edit("t", None)
    world.settle(seconds=3)
    assert read(world.hosts["t"].copy) == scattered and cached_version(world, "a") == 2


def test_a_relay_that_was_down_catches_up_by_sketch(make):
    world = make(HALVES, "t", "a b t")
    deliver(world, BASE)
    world.kill("a")
    deliver(world, NEXT, seconds=6)
    world.start("a")
    world.connect_all()
    world.settle(seconds=3)
    assert cached_version(world, "a") == cached_version(world, "b") == 2
    assert 0 < world.traffic["s", "a"] < SMALL


def test_a_relay_keeps_its_code_when_it_restarts_with_an_in_neighbour_down(make):
    world = make(HALVES | {("t", "u"): 16}, "u", "t u", scheme="paper")
    deliver(world, BASE)
    world.kill("a")
    world.kill("t")
    world.start("t")
    world.connect_all()
    assert deliver(world, NEXT, seconds=6)["b", "t"] < 2 * SMALL
    assert cached_version(world, "t") == 2


def test_after_a_digest_mismatch_the_retry_bypasses_relay_caches(make):
    world = make(HALVES, "t", "a b t")
    deliver(world, BASE)
    world.poison("a")
    world.edit("t", None)
    world.start("a")
    world.connect_all()
    world.settle(seconds=3)
    assert "failed the digest check" in world.story()
    assert read(world.hosts["t"].copy) == BASE
    assert any(isinstance(e[-1], Need) and e[-1].retry and e[2] == "s" for e in world.transcript)


def test_terminals_go_around_a_relay_whose_disk_is_full(make):
    world = make(HALVES, "t", "t")
    world.hosts["a"].disk_full = True
    assert deliver(world, BASE, seconds=6)["b", "t"] >= len(BASE)


def test_a_terminal_also_relays(make):
    world = make({("s", "t1"): 16, ("t1", "t2"): 16}, "t1 t2", "t1 t2")
    deliver(world, BASE)
    assert max(deliver(world, NEXT).values()) < SMALL


def test_a_wiped_source_outranks_a_terminal_that_was_away(make):
    world = make({("s", "t1"): 16, ("s", "t2"): 16}, "t1 t2", "t1 t2")
    for seed in range(3):
        deliver(world, rewrite_pages(BASE, 1, seed))
    for node in ("s", "t1"):
        world.wipe(node)
        world.start(node)
    world.kill("t2")
    world.connect_all()
    publication = world.publish(NEXT)
    world.settle(seconds=36)
    assert isinstance(error := publication.outcome.error, UndeliveredError) and "t2" in str(error)
    world.kill("s")
    for node in ("s", "t2"):
        world.start(node)
    world.connect_all()
    world.settle(seconds=3)
    assert read(world.hosts["t2"].copy) == NEXT and cached_version(world, "t2") == 4


def test_a_source_restored_from_a_backup_does_not_roll_the_terminals_back(make):
    world = make({("s", "t"): 16}, "t", "t")
    deliver(world, BASE)
    root = world.hosts["s"].root
    shutil.copytree(root, root.with_name("backup"))
    deliver(world, NEXT)
    world.kill("s")
    shutil.rmtree(root)
    root.with_name("backup").rename(root)
    world.start("s")
    world.connect_all()
    world.settle(seconds=6)
    assert read(world.hosts["t"].copy) == NEXT
    deliver(world, rewrite_pages(NEXT, 1))
    assert cached_version(world, "t") == 3


def test_a_damaged_frame_at_the_source_reaches_no_terminal(make):
    world = make({("s", "t"): 16}, "t", "t")
    deliver(world, BASE)
    world.edit("s", NEXT)
    world.edit("t", None)
    world.settle(seconds=6)
    assert read(world.hosts["t"].copy) is None
    assert "publish the file again" in world.hosts["s"].machine.view(NAME).error
    deliver(world, BASE)


def test_one_file_too_many_is_refused(make, monkeypatch):
    monkeypatch.setattr("_sketchcast_node.delivery.machine.MAX_FILES", 1)
    world = make({("s", "t"): 16}, "t", "t")
    deliver(world, b"one")
    machine = world.hosts["s"].machine
    machine.publish(Publication("another", 0, bytes(32), None))
    (conclusion,) = machine.drain()
    assert "at most 1 files" in str(conclusion.outcome.error)
    deliver(world, None)
    assert machine.refusal("another") is None


@pytest.mark.parametrize("scheme", ["passthrough", "paper"])
def test_a_change_that_the_pushed_rows_cannot_see_still_arrives_as_a_sketch(make, scheme):
    world = make({("s", "t"): 16}, "t", "t", scheme=scheme)
    content = (
        np.frombuffer(random.Random(0).randbytes(2048 * 4096), np.uint8).reshape(2048, -1).copy()
    )
    deliver(world, content.tobytes())
    content[256:384] ^= 0xFF  # the same change in an aligned run of blocks
    assert deliver(world, content.tobytes(), share=0.005)["s", "t"] < content.size / 5
    assert "failed the digest check" in world.story()


@pytest.mark.parametrize("node", ["s", "a", "t"])
def test_a_folder_that_is_deleted_under_a_running_node_fills_again(make, node):
    world = make(HALVES, "t", "a t", scheme="paper")
    deliver(world, BASE)
    world.edit(node, None)
    shutil.rmtree(world.hosts[node].root)
    deliver(world, NEXT, seconds=3)
    assert cached_version(world, node) == 2


@pytest.mark.parametrize("blocks", [1, 5, 16, 60, 256])
def test_a_file_that_changes_entirely_costs_little_more_than_its_size(make, blocks):
    world, rng = make({("s", "t"): 16}, "t", "t"), random.Random(blocks)
    content = rng.randbytes(blocks * 4096)
    for seed in range(4):  # so that the source pushes as much as it ever will
        deliver(world, content := rewrite_pages(content, blocks // 3, seed))
    most = max(1.15 * len(content), len(content) + 800)  # the hashes that show it to be new
    assert deliver(world, rng.randbytes(len(content)))["s", "t"] <= most
