"""What a node says about itself: over REST, to the coordinator, and as metrics."""

import os
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from _sketchcast_node.daemon.node import Node
from _sketchcast_node.delivery.dataset import DatasetView
from _sketchcast_node.limits import MAX_NAMES
from _sketchcast_node.protocol.rest import (
    Activity,
    FileStatus,
    LinkStatus,
    NodeStatus,
    PlanStatus,
    Progress,
)
from _sketchcast_node.web.standard import Family


def node_status(node: Node) -> NodeStatus:
    return NodeStatus(
        **facts(node),
        coordinator="connected"
        if node.coordinators
        else "not connected; if it is running, upgrade it",
        links=list(link_statuses(node).values()),
        files=file_statuses(node),
    )


def facts(node: Node) -> dict[str, Any]:
    """The fields of NodeStatus that are single values, and the id of the plan."""
    config, planning, plan = node.config, node.planning, node.plan
    planner = planning.attempts.planner if planning else None
    errors = [planning.error if planning else None, *node.peers.complaints.values()]
    return {
        "name": node.name,
        "pid": os.getpid(),
        "role": config.role if config else None,
        "state": _state(node),
        "seeded": node.seeded,
        "iteration": planner.iteration if planner else plan.iterations if plan else 0,
        "kappa": plan.kappa if plan else None,
        "delta": plan.delta if plan else None,
        "caching": bool(node.driver and node.driver.delivery.setup.caching),
        "error": "; ".join(filter(None, errors)) or None,
        "plan_id": planning.outcome.id if planning and planning.outcome else None,
    }


def _state(node: Node) -> str:
    if not (node.driver and node.seeded):
        return "unseeded"
    if node.planning and not node.planning.attempts.is_planned:
        return "planning"
    return "ready" if node.driver.delivery.is_ready else "linking"


def plan_status(node: Node) -> PlanStatus | None:
    outcome = node.planning.outcome if node.planning else None
    return PlanStatus(**dict(outcome.plan), trace=outcome.trace) if outcome else None


def link_statuses(node: Node) -> dict[str, LinkStatus]:
    """By neighbour. A fleet knows no capacities, so there they are all 1."""
    if not (config := node.config):
        return {}
    seen = (*config.view.in_links, *config.view.out_links) if config.view else ()
    capacities = {link.peer: link.capacity for link in seen}
    ends = {tail: (tail, config.name) for tail in config.tails}
    ends |= {head: (config.name, head) for head in config.heads}
    return {
        peer: LinkStatus(
            tail=tail,
            head=head,
            capacity=capacities.get(peer, 1),
            connected=peer in node.peers.links,
            sent=node.peers.traffic[peer].sent,
            received=node.peers.traffic[peer].received,
        )
        for peer, (tail, head) in ends.items()
    }


def file_statuses(node: Node, *, removed: bool = False) -> list[FileStatus]:
    return [
        _file(view, node.storage.failure(view.name))
        for view in (node.driver.delivery.views() if node.driver else ())
        if removed or view.newest.kind != "removed"
    ]


@lru_cache(maxsize=MAX_NAMES)
def _file(view: DatasetView, failure: str) -> FileStatus:
    held = view.held if view.held and view.held.kind == view.newest.kind else None
    way = None if view.state == "updating" else view.way  # so that it is told once, at the end
    return FileStatus(
        name=view.name,
        kind=view.newest.kind,
        version=held.stamp.version if held else None,
        size=held.size if held else None,
        digest=held.digest.hex() if held else None,
        newest=view.newest.stamp.version,
        state=view.state,
        error=view.error or failure or None,
        way=way,
        bytes=view.bytes if way else None,
    )


def stored_at(node: Node, name: str) -> tuple[int, set[str]]:
    """At the source: the newest version of a name, and the terminals that have stored it."""
    if not (node.driver and (view := node.driver.delivery.view(name))):
        return 0, set()
    terminals = node.driver.delivery.terminals(name)
    return view.newest.stamp.version, {t for t, at in terminals.items() if at.standing == "stored"}


def activity(node: Node, name: str | None = None) -> Activity:
    """With a name, only its progress: the rest grows with the names times the terminals."""
    under_way = []
    if delivery := node.driver.delivery if node.driver else None:
        for view in delivery.views() if name is None else filter(None, [delivery.view(name)]):
            percents = {t: at.percent for t, at in delivery.terminals(view.name).items()}
            if min(percents.values(), default=100) < 100:
                version, digest = view.newest.stamp.version, view.newest.digest.hex()
                under_way.append(
                    Progress(name=view.name, version=version, digest=digest, terminals=percents)
                )
    if name is not None:
        return Activity(under_way=under_way, published=[], trace=())
    trace: tuple[tuple[int, float], ...] = ()
    if planning := node.planning:
        planner, outcome = planning.attempts.planner, planning.outcome
        trace = tuple(planner.trace) if planner else outcome.trace if outcome else ()
    return Activity(under_way=under_way, published=list(node.published), trace=trace)


def metric_families(node: Node) -> Iterator[Family]:
    status = node_status(node)
    links = [({"from": link.tail, "to": link.head}, link) for link in status.links]
    files = [({"file": file.name}, file) for file in status.files]
    for name, text, value in (
        ("ready", "1 when the node has a plan and all its links.", status.state == "ready"),
        ("planning_iterations", "Iterations of the planner.", status.iteration),
        ("kappa", "The planned probability of caching.", status.kappa),
        ("caching", "1 when the node uses its copies for updates.", status.caching),
    ):
        yield name, "gauge", text, [] if value is None else [({}, value)]
    yield "link_up", "gauge", "1 while connected.", [(k, link.connected) for k, link in links]
    yield "link_sent_bytes", "counter", "Bytes sent.", [(k, link.sent) for k, link in links]
    received = [(k, link.received) for k, link in links]
    yield "link_received_bytes", "counter", "Bytes received.", received
    yield "file_version", "gauge", "The version held.", [(k, f.version or 0) for k, f in files]
    yield "file_newest", "gauge", "The newest version heard of.", [(k, f.newest) for k, f in files]
    failed = [(k, bool(f.error)) for k, f in files]
    yield "file_failed", "gauge", "1 while the file, or its `--run` command, fails.", failed
    came = [
        (k | {"way": f.way}, f.size, f.bytes) for k, f in files if f.way and f.bytes is not None
    ]
    cost = [(k, count) for k, _, count in came]
    yield "file_update_bytes", "gauge", "What the newest version cost, and its way.", cost
    saved = [(k, size - count) for k, size, count in came if size is not None]
    yield "file_saved_bytes", "gauge", "Its size less that cost.", saved
