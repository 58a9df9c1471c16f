"""Terminals that need longer for one version than the source does to publish the next."""

import random

import pytest

from _sketchcast_node.delivery.dataset import MOST_EARLIER
from tests.delivery.promise import read
from tests.delivery.situations import BASE, TEXT, insert
from tests.delivery.world import NAME
from tests.integration.harness import rewrite_pages

PACKET = 10 * 4096  # so a whole file is twenty packets
FORK = {("s", "r"): 16, ("r", "slow"): 16, ("r", "quick"): 16}
HALVES = {("s", "a"): 8, ("s", "b"): 8, ("a", "slow"): 8, ("b", "slow"): 8, ("s", "quick"): 16}
BEHIND = {("s", "r"): 16, ("r", "slow"): 16, ("s", "quick"): 16}
CHAIN = {("s", "quick"): 16, ("quick", "slow"): 16}


@pytest.fixture
def paced(make):
    def paced(links, pace, caches="", terminals="slow quick", **settings):
        world = make(links, terminals, f"{terminals} {caches}", packet_bytes=PACKET, **settings)
        world.pace = pace
        return world

    return paced


def overtake(world, content):
    """Publish, wait until the source stops waiting for the version before, and run for a tick."""
    publication = world.publish(content)
    world.tick(6)
    world.settle()
    return publication


def keep_publishing(world, count, content=BASE):
    for seed in range(count):
        overtake(world, content := rewrite_pages(content, 1, seed))
        assert read(world.hosts["quick"].copy) == content
    return content


def come_to_rest(world):
    world.pace = {}
    world.settle(seconds=6)
    assert all(read(world.hosts[t].copy) == world.promise.versions[-1] for t in world.terminals)
    assert all(host.machine.datasets[NAME].is_idle for host in world.hosts.values())


@pytest.mark.parametrize("scheme", ["passthrough", "paper"])
@pytest.mark.parametrize(
    ("links", "slow_link", "caches"),
    [
        (FORK, ("r", "slow"), ""),
        (FORK, ("r", "slow"), "r"),
        (HALVES, ("a", "slow"), "a b"),
        (BEHIND, ("s", "r"), ""),
        (BEHIND, ("s", "r"), "r"),
        (CHAIN, ("quick", "slow"), ""),
    ],
)
@pytest.mark.slow
def test_a_slow_terminal_gets_versions_while_publishing_never_pauses(
    paced, links, slow_link, caches, scheme
):
    world = paced(links, {slow_link: 4}, caches, scheme=scheme, change=0.005)
    keep_publishing(world, 16)
    assert world.promise.seen["slow"] >= 5
    come_to_rest(world)


@pytest.mark.parametrize("caches", [pytest.param("", marks=pytest.mark.slow), "r"])
@pytest.mark.parametrize(
    ("links", "slow_link"),
    [(FORK, ("r", "slow")), pytest.param(BEHIND, ("s", "r"), marks=pytest.mark.slow)],
)
def test_a_slow_terminal_finishes_its_dialogue_while_newer_versions_pass(
    paced, links, slow_link, caches
):
    world, content = paced(links, {slow_link: 2}, caches), TEXT
    for seed in range(16):
        overtake(world, content := insert(content, seed))
    assert world.promise.seen["slow"] >= 3
    come_to_rest(world)


def test_it_takes_the_file_once_and_then_keeps_up(paced):
    world = paced(FORK, {("r", "slow"): 4})
    content = keep_publishing(world, 12)
    assert read(world.hosts["slow"].copy) == content
    assert world.traffic["r", "slow"] < 1.5 * len(BASE)


def test_publish_counts_work_on_an_earlier_version_as_progress(paced):
    world = paced(FORK, {("r", "slow"): 1})
    overtake(world, BASE)
    last = overtake(world, rewrite_pages(BASE, 1))
    world.settle(seconds=90)  # three times the publisher's timeout
    assert last.has_arrived


def test_a_smaller_version_is_not_kept_waiting(paced):
    world = paced(FORK, {("r", "slow"): 4})
    overtake(world, BASE)
    overtake(world, b"that was the wrong file")
    world.settle(seconds=3)
    assert read(world.hosts["slow"].copy) == b"that was the wrong file"


def test_a_return_to_the_version_at_hand_is_not_kept_waiting(paced):
    world = paced(FORK, {})
    overtake(world, BASE)
    world.pace = {("r", "slow"): 1}
    overtake(world, random.Random(1).randbytes(len(BASE)))
    world.settle(seconds=9)
    last = overtake(world, BASE)
    world.settle(seconds=15)
    assert last.has_arrived


@pytest.mark.parametrize("victim", ["s", "r"])
def test_an_earlier_version_that_is_gone_upstream_is_given_up(paced, victim):
    world = paced(BEHIND, {("s", "r"): 1})
    keep_publishing(world, 3)
    world.kill(victim)
    world.start(victim)
    world.connect_all()
    come_to_rest(world)


@pytest.mark.slow
def test_a_node_holds_few_earlier_versions_and_every_terminal_has_its_turn(paced):
    slow = [f"t{i}" for i in range(MOST_EARLIER + 2)]
    links = {("s", t): 16 for t in ("quick", *slow)}
    world, content, most = paced(links, {}, terminals=" ".join(["quick", *slow])), BASE, 0
    for turn in range(20):
        if turn < len(slow):  # each begins with another version
            world.pace["s", slow[turn]] = 3
            world.edit(slow[turn], None)
            world.tick(0)
        content = keep_publishing(world, 1, rewrite_pages(content, 1, turn))
        most = max(most, len(world.hosts["s"].machine.datasets[NAME].earlier))
    assert most == MOST_EARLIER
    assert all(read(world.hosts[t].copy) == content for t in slow)


@pytest.mark.slow
def test_a_poisoned_cache_does_not_starve_a_slow_terminal(paced):
    world = paced(FORK, {}, "r")
    overtake(world, BASE)
    world.poison("r")
    world.edit("slow", None)
    world.start("r")
    world.connect_all()
    world.pace = {("r", "slow"): 4}
    world.settle(seconds=3)
    keep_publishing(world, 20)
    assert world.story().count("failed the digest check") == 1
    assert read(world.hosts["slow"].copy) == world.promise.versions[-1]


def test_a_version_whose_publisher_has_left_is_overtaken_at_once(paced):
    world = paced(FORK, {("r", "slow"): 1})
    first = overtake(world, BASE)
    world.publish(content := rewrite_pages(BASE, 1))
    world.settle()
    assert read(world.hosts["quick"].copy) == BASE
    world.hosts["s"].machine.abandon(first.ticket)
    world.tick(0)
    world.settle()
    assert read(world.hosts["quick"].copy) == content
