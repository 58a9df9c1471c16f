"""How the network mends itself over time, with no daemons."""

import pytest

from _sketchcast_coordinator.service.fleet.overlay import RETRY_SECONDS, Overlay


@pytest.fixture
def overlay():
    overlay = Overlay("s")
    for number in range(20):
        overlay.arrive(f"n{number}", relays=True)
    overlay.graph.take_changed()
    return overlay


def run(overlay, seconds, is_down=lambda tail, head: False):
    """Returns the links that are down at the end."""

    def down():
        tails = overlay.graph.tails
        return {(tail, head) for head in tails for tail in tails[head] if is_down(tail, head)}

    for now in seconds:
        overlay.tick(now, down())
    return down()


def test_a_short_absence_changes_nothing_and_a_long_one_frees_the_place(overlay):
    overlay.depart("n0", 0)
    run(overlay, range(4))
    overlay.arrive("n0", relays=True)
    run(overlay, range(4, 20))
    assert not overlay.graph.take_changed()
    overlay.depart("n0", 20)
    run(overlay, range(20, 27))
    assert "n0" not in overlay.graph and len(overlay.graph.heads["s"]) == 3


def test_a_relay_that_one_node_cannot_reach_keeps_its_other_heads(overlay):
    before = set(overlay.graph.heads["n0"])
    head = min(before)
    assert not run(overlay, range(12), lambda *pair: pair == ("n0", head))
    assert set(overlay.graph.heads["n0"]) == before - {head} and not overlay.benched
    assert len(overlay.graph.tails[head]) == 2


def test_a_relay_that_nobody_reaches_becomes_a_leaf_and_is_tried_again(overlay):
    assert not run(overlay, range(12), lambda tail, _: tail == "n0")
    assert not overlay.graph.is_relay("n0") and overlay.graph.tails["n0"]
    assert len(overlay.graph.heads["s"]) == 3
    run(overlay, [12 + RETRY_SECONDS])
    assert overlay.graph.is_relay("n0")


def test_a_fleet_whose_relays_are_all_walled_off_falls_back_on_the_source(overlay):
    assert not run(overlay, range(120), lambda tail, _: tail != "s")
    assert len(overlay.graph.tails) == 21


def test_a_node_that_reaches_no_relay_has_the_source_after_one_round(overlay):
    run(overlay, range(12), lambda tail, head: head == "n19" and tail != "s")
    assert "s" in overlay.graph.tails["n19"] and not overlay.benched
