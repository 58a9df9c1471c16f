"""What a node says about itself, over REST and as metrics."""

import os
from collections.abc import Iterator

from _sketchcast_node.daemon.node import Node
from _sketchcast_node.daemon.session import Session
from _sketchcast_node.delivery.channel import Channel
from _sketchcast_node.protocol.rest import (
    Activity,
    FileState,
    FileStatus,
    LinkStatus,
    NodeStatus,
    Progress,
)
from _sketchcast_node.web.standard import Family


def node_status(node: Node) -> NodeStatus:
    session = node.session
    if session is None:
        return NodeStatus(name=node.name, pid=os.getpid())
    plan, delivery, planner = session.plan, session.delivery, session.attempts.planner
    return NodeStatus(
        name=node.name,
        pid=os.getpid(),
        role=session.config.role,
        state="planning" if not delivery else "ready" if delivery.is_ready else "linking",
        seeded=session.config.digest,
        iteration=plan.iterations if plan else planner.iteration if planner else 0,
        kappa=plan.kappa if plan else None,
        delta=plan.delta if plan else None,
        caching=bool(delivery and delivery.caching),
        links=_links(session),
        files=file_statuses(session),
    )


def file_statuses(session: Session | None) -> list[FileStatus]:
    if session is None or session.delivery is None:
        return []
    channels = sorted(session.delivery.channels.items())
    return [_file(session, channel) for _, channel in channels if channel.manifest]


def activity(node: Node) -> Activity:
    session, under_way = node.session, []
    if session is None:
        return Activity(under_way=[], published=[], trace=())
    for name, channel in session.delivery.channels.items() if session.delivery else ():
        reports = channel.upstream.reports.of
        terminals = {
            t: 0 if t not in reports else 100 if reports[t].stored else min(reports[t].percent, 99)
            for t in session.config.view.terminals
        }
        if channel.manifest and min(terminals.values()) < 100:
            version = channel.manifest.stamp.version
            under_way.append(Progress(name=name, version=version, terminals=terminals))
    planner = session.attempts.planner
    trace = tuple(planner.trace) if planner and not session.plan else session.trace
    return Activity(under_way=under_way, published=list(node.published), trace=trace)


def metric_families(node: Node) -> Iterator[Family]:
    status = node_status(node)
    links = [({"from": link.tail, "to": link.head}, link) for link in status.links]
    files = [({"file": file.name}, file) for file in status.files]
    for name, text, value in (
        ("ready", "1 when the node has a plan and all its links.", status.state == "ready"),
        ("planning_iterations", "Iterations of the planner.", status.iteration),
        ("kappa", "The planned probability of caching.", status.kappa),
        ("caching", "1 when the node decodes against a cache.", status.caching),
    ):
        yield name, "gauge", text, [] if value is None else [({}, value)]
    yield "link_up", "gauge", "1 while connected.", [(k, link.connected) for k, link in links]
    yield "link_sent_bytes", "counter", "Bytes sent.", [(k, link.sent) for k, link in links]
    received = [(k, link.received) for k, link in links]
    yield "link_received_bytes", "counter", "Bytes received.", received
    yield "file_version", "gauge", "The version held.", [(k, f.version or 0) for k, f in files]
    yield "file_newest", "gauge", "The newest version heard of.", [(k, f.newest) for k, f in files]
    failed = [(k, f.state == "failed") for k, f in files]
    yield "file_failed", "gauge", "1 while the node cannot handle the file.", failed


def _links(session: Session) -> list[LinkStatus]:
    view, peers = session.config.view, session.peers
    ends = [(link.peer, view.name, link) for link in view.in_links]
    ends += [(view.name, link.peer, link) for link in view.out_links]
    return [
        LinkStatus(
            tail=tail,
            head=head,
            capacity=link.capacity,
            connected=link.peer in peers.links,
            sent=peers.traffic[link.peer].sent,
            received=peers.traffic[link.peer].received,
        )
        for tail, head, link in ends
    ]


def _file(session: Session, channel: Channel) -> FileStatus:
    newest, held = channel.manifest, session.shelf.held(channel.name)
    assert newest
    return FileStatus(
        name=channel.name,
        version=held.stamp.version if held else None,
        size=held.size if held else None,
        digest=held.digest.hex() if held else None,
        newest=newest.stamp.version,
        state=_file_state(session, channel, is_current=bool(held and held.tag == newest.tag)),
        error=channel.setbacks.error or None,
    )


def _file_state(session: Session, channel: Channel, *, is_current: bool) -> FileState:
    if channel.setbacks.error:
        return "failed"
    if is_current:
        return "current"
    if not channel.is_idle:
        return "updating"
    return "lapsed" if session.shelf.has_copy(channel.name) else "absent"
