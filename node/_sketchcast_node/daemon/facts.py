"""A node's status in the pieces in which the control channel sends it."""

from _sketchcast_node.daemon import status
from _sketchcast_node.daemon.node import Node
from _sketchcast_node.daemon.status import node_status
from _sketchcast_node.protocol.control import Fields
from _sketchcast_node.protocol.rest import FileStatus, LinkStatus, PlanStatus

__all__ = ["node_status"]


def facts(node: Node) -> Fields:
    return node_status(node).model_dump(exclude={"links", "files", "coordinator"})


def file_statuses(node: Node, *, removed: bool = False) -> list[FileStatus]:
    return [f for f in status.file_statuses(node.session) if removed or f.kind != "removed"]


def link_statuses(node: Node) -> dict[str, LinkStatus]:
    return {k.head if k.tail == node.name else k.tail: k for k in node_status(node).links}


def plan_status(node: Node) -> PlanStatus | None:
    session = node.session
    return (
        PlanStatus(**dict(session.plan), trace=session.trace) if session and session.plan else None
    )


def stored_at(node: Node, name: str) -> tuple[int, set[str]]:
    """At the source: the newest version of a name, and the terminals that have stored it."""
    newest = next((file.newest for file in file_statuses(node) if file.name == name), 0)
    terminals = set(node.session.config.terminals) if node.session else set()
    for progress in status.activity(node).under_way:
        if progress.name == name:
            terminals = {t for t, percent in progress.terminals.items() if percent == 100}
    return newest, terminals
