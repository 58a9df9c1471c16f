from dataclasses import replace

from _sketchcast_coordinator.service.dashboard.history import History
from _sketchcast_coordinator.service.models import PlannedLink, PlanSummary
from _sketchcast_coordinator.topology.model import Link, Topology
from _sketchcast_node.protocol.rest import LinkBytes, Published

TOPOLOGY = Topology("line", "s", ("t",), (Link("s", "r", 2), Link("r", "t", 2)), 1, ("t",))


def plan(*stripes):
    links = [
        PlannedLink(tail=link.tail, head=link.head, capacity=2, rate=1, stripes=count)
        for link, count in zip(TOPOLOGY.links, stripes, strict=True)
    ]
    return PlanSummary(
        cost=1, rounded_cost=1, iterations=1, converged=True, g=16, caches=[], links=links
    )


def published(version):
    links = [
        LinkBytes(tail="s", head="r", bytes=1700, form="whole"),
        LinkBytes(tail="r", head="t", bytes=40, form="sketch", way="aligned"),
    ]
    return Published(name="f", version=version, size=1600, digest="00", seconds=1, links=links)


def test_a_baseline_comes_from_the_first_plan_that_a_version_meets():
    history = History()
    history.merge([published(1)])
    (first,) = history.summaries(TOPOLOGY, plan(16, 8))
    assert (first.ways, first.baseline) == ({"whole": 1700, "aligned": 40}, 2400)

    history.merge([published(1), published(2)])
    assert [entry.baseline for entry in history.summaries(TOPOLOGY, plan(16, 16))] == [2400, 3200]


def test_without_a_plan_the_baseline_is_one_copy_for_each_node_that_was_reached():
    links = [LinkBytes(tail=tail, head="t", bytes=9, form="sketch") for tail in ("a", "b")]
    history, standings = History(), {"t": "stored", "off": "offline"}
    history.merge([published(1).model_copy(update={"links": links, "terminals": standings})])
    (entry,) = history.summaries(None, None)
    assert (entry.ways, entry.baseline, entry.lacking) == ({"sketch": 18}, 1600, 1)


def test_the_newest_hundred_outlive_a_restart_of_the_source():
    history = History()
    history.merge(map(published, range(1, 101)))
    history.merge([published(101)])
    assert [entry.version for entry in history.summaries(TOPOLOGY, None)] == list(range(2, 102))


def test_versions_of_another_network_are_left_out():
    history = History()
    history.merge([published(1)])
    assert history.summaries(replace(TOPOLOGY, links=(Link("s", "t", 2),)), None) == []
