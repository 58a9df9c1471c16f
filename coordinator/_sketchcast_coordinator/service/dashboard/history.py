"""The versions delivered, each beside what sending it whole would have taken."""

from collections import Counter
from collections.abc import Iterable

from blake3 import blake3

from _sketchcast_coordinator.service.dashboard.models import Delivered
from _sketchcast_coordinator.service.models import PlanSummary
from _sketchcast_coordinator.topology.model import Topology
from _sketchcast_node.protocol.rest import Published
from _sketchcast_node.schema import Way

_KEPT = 100  # no fewer than the source keeps, or dropped versions would come back as new


class History:
    """Keeps deliveries across a restart of the source.

    A delivery's *baseline*, the bytes of sending it whole, is fixed when it is first shown, so a
    later plan does not change it.
    """

    def __init__(self) -> None:
        self.published: dict[str, Published] = {}  # by id, oldest first
        self._summaries: dict[str, Delivered] = {}

    def merge(self, published: Iterable[Published]) -> None:
        for entry in published:
            # The duration tells apart two deliveries that agree in all the rest.
            identity = (entry.name, entry.version, entry.digest, entry.seconds)
            self.published.setdefault(blake3(repr(identity).encode()).hexdigest(8), entry)
        for old in list(self.published)[:-_KEPT]:
            del self.published[old]
            self._summaries.pop(old, None)

    def summaries(self, topology: Topology | None, plan: PlanSummary | None) -> list[Delivered]:
        """Of the versions that went over this network's links. A fleet passes None, for all."""
        arcs = {(link.tail, link.head) for link in topology.links} if topology else None
        for key, entry in self.published.items():
            if key not in self._summaries:
                self._summaries[key] = _summary(key, entry, plan)
        return [
            self._summaries[key]
            for key, entry in self.published.items()
            if arcs is None or all((link.tail, link.head) in arcs for link in entry.links)
        ]


def _summary(key: str, entry: Published, plan: PlanSummary | None) -> Delivered:
    ways: Counter[Way] = Counter()
    for link in entry.links:
        ways[link.way or link.form] += link.bytes
    return Delivered(
        id=key,
        name=entry.name,
        kind=entry.kind,
        version=entry.version,
        size=entry.size,
        seconds=entry.seconds,
        ways=ways,
        baseline=_baseline(entry, plan),
        lacking=sum(standing != "stored" for standing in entry.terminals.values()),
    )


def _baseline(entry: Published, plan: PlanSummary | None) -> int:
    """The bytes of sending the version whole: the planned stripes, or else its size per node."""
    reached = {link.head for link in entry.links if link.bytes}
    if plan is None:
        return len(reached) * entry.size
    return sum(link.stripes for link in plan.links if link.head in reached) * entry.size // plan.g
