"""The versions delivered, each beside what sending it whole would have taken."""

from collections.abc import Iterable

from blake3 import blake3

from _sketchcast_coordinator.service.dashboard.models import Delivered
from _sketchcast_coordinator.service.models import PlanSummary
from _sketchcast_coordinator.topology.model import Topology
from _sketchcast_node.protocol.rest import Published

_KEPT = 100  # no fewer than the source keeps, or dropped versions would come back as new


class History:
    """It outlives a restart of the source, and a later plan leaves its baselines alone."""

    def __init__(self) -> None:
        self.published: dict[str, Published] = {}  # by id, oldest first
        self._baselines: dict[str, int] = {}

    def merge(self, published: Iterable[Published]) -> None:
        for entry in published:
            # An unchanged file may be published twice as one version, hence the seconds.
            identity = (entry.name, entry.version, entry.digest, entry.seconds)
            self.published.setdefault(blake3(repr(identity).encode()).hexdigest(8), entry)
        for old in list(self.published)[:-_KEPT]:
            del self.published[old]
            self._baselines.pop(old, None)

    def summaries(self, topology: Topology, plan: PlanSummary | None) -> list[Delivered]:
        """Of the versions that went over this network's links."""
        arcs = {(link.tail, link.head) for link in topology.links}
        return [
            self._summary(key, entry, plan)
            for key, entry in self.published.items()
            if all((link.tail, link.head) in arcs for link in entry.links)
        ]

    def _summary(self, key: str, entry: Published, plan: PlanSummary | None) -> Delivered:
        if plan and key not in self._baselines:
            self._baselines[key] = sum(link.stripes for link in plan.links) * entry.size // plan.g
        return Delivered(
            id=key,
            name=entry.name,
            version=entry.version,
            size=entry.size,
            seconds=entry.seconds,
            whole_bytes=sum(link.bytes for link in entry.links if link.form == "whole"),
            sketch_bytes=sum(link.bytes for link in entry.links if link.form == "sketch"),
            baseline=self._baselines.get(key),
        )
