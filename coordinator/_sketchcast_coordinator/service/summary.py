"""The cluster's status, put together from what each node has reported."""

import os
import time
from collections.abc import Mapping

from _sketchcast_coordinator.service.contact import Contact
from _sketchcast_coordinator.service.lag import Timeline, behind
from _sketchcast_coordinator.service.models import (
    ClusterStatus,
    NodeSummary,
    PlannedLink,
    PlanSummary,
    Readiness,
)
from _sketchcast_coordinator.service.seeding import Member, Seeder
from _sketchcast_node.planning.view import NodePlan
from _sketchcast_node.protocol.rest import FileStatus

Contacts = Mapping[str, Contact]


def readiness(contact: Contact) -> Readiness:
    if contact.is_seeded and contact.mirror.facts:
        return contact.mirror.facts.state
    has_answered = contact.is_connected or (contact.fault and contact.fault.status != 503)
    return "unseeded" if has_answered else "unreachable"


def is_ready(contacts: Contacts) -> bool:
    are_ready = all(readiness(contact) == "ready" for contact in contacts.values())
    ids = [contact.mirror.plan_id for contact in contacts.values()]
    return are_ready and all(plan_id == ids[0] for plan_id in ids)


def plan_shares(source: str, contacts: Contacts) -> dict[str, NodePlan]:
    """The share of each node that made the source's plan with it."""
    plan_id = contacts[source].mirror.plan_id
    return {
        name: contact.mirror.plan
        for name, contact in contacts.items()
        if contact.mirror.plan and contact.mirror.plan_id == plan_id
    }


def cluster_status(
    seeder: Seeder, contacts: Contacts, timeline: Timeline, *, source_answers: bool
) -> ClusterStatus:
    source = contacts[seeder.source].mirror
    nodes = {
        name: _node(contacts[name], member, source.files, timeline)
        for name, member in seeder.members.items()
        if name in contacts
    }
    return ClusterStatus(
        name=seeder.name,
        pid=os.getpid(),
        scheme=seeder.scheme,
        ready=is_ready(contacts),
        current=source_answers and not any(node.behind for node in nodes.values()),
        nodes=nodes,
        plan=_plan(seeder, contacts),
        files=source.listed_files(),
    )


def _node(
    contact: Contact, member: Member, newest: Mapping[str, FileStatus], timeline: Timeline
) -> NodeSummary:
    mirror, now = contact.mirror, time.time()
    facts = mirror.facts if contact.is_connected else None
    lacking = behind(mirror, member.only, newest) if member.role == "terminal" else {}
    since = min((timeline.since(name, n) or now for name, n in lacking.items()), default=now)
    last_seen = now if contact.is_connected else mirror.last_seen
    return NodeSummary(
        url=member.url,
        role=member.role,
        state=readiness(contact),
        error=str(contact.fault) if contact.fault else facts.error if facts else None,
        pid=facts.pid if facts else None,
        kappa=mirror.plan.kappa if mirror.plan else None,
        delta=mirror.plan.delta if mirror.plan else None,
        caching=bool(facts and facts.caching),
        files=[_lapsed(file) if file.name in lacking else file for file in mirror.listed_files()],
        behind=lacking,
        behind_seconds=round(max(0, now - since), 1),
        last_seen=last_seen and round(last_seen, 1),
        last_error=mirror.last_error,
        last_error_at=mirror.last_error_at and round(mirror.last_error_at, 1),
    )


def _lapsed(file: FileStatus) -> FileStatus:
    """A node that has not heard of the newest version still believes its copy to be current."""
    return file.model_copy(update={"state": "lapsed"}) if file.state == "current" else file


def _plan(seeder: Seeder, contacts: Contacts) -> PlanSummary | None:
    plans = plan_shares(seeder.source, contacts)
    shares = {(node, link.to): link for node, plan in plans.items() for link in plan.links}
    members = {seeder.source, *(head for _, head in shares)}
    # A node that has planned and then got another configuration is about to plan again.
    unsettled = ("planning", "unseeded")
    if not members <= plans.keys() or any(readiness(contacts[n]) in unsettled for n in members):
        return None
    totals, topology = plans[seeder.source], seeder.topology
    return PlanSummary(
        cost=totals.cost,
        rounded_cost=totals.rounded_cost,
        iterations=totals.iterations,
        converged=totals.converged,
        g=totals.g,
        caches=[node for node in topology.nodes if node in members and plans[node].delta],
        without=[node for node in topology.nodes if node not in members],
        links=[
            PlannedLink(
                tail=link.tail,
                head=link.head,
                capacity=link.capacity,
                rate=share.rate if (share := shares.get((link.tail, link.head))) else 0,
                stripes=share.stripes if share else 0,
            )
            for link in topology.links
        ],
    )
