"""How the source learns where a version has arrived, and what each link carried for it."""

from collections import Counter
from collections.abc import Iterable

from _sketchcast_node.protocol.messages import Carried, Report, socket_bytes


class Meter:
    """Counts one version's bytes on a node's in-links."""

    def __init__(self) -> None:
        self._bytes: Counter[str] = Counter()
        self._whole: dict[str, bool] = {}

    def count(self, tail: str, length: int, *, upstream: bool) -> None:
        self._bytes[tail] += socket_bytes(length, upstream=upstream)

    def note_packet(self, tail: str, *, whole: bool) -> None:
        self._whole[tail] = whole or self._whole.get(tail, False)

    def carried(self, tails: Iterable[str], *, takes_whole: bool) -> tuple[Carried, ...]:
        """A link without a packet counts as the form that it would have taken."""
        return tuple(Carried(t, self._bytes[t], self._whole.get(t, takes_whole)) for t in tails)


class Reports:
    """The newest report of each node at or below this one, for one version.

    They go up through one in-neighbour, the parent, and are all repeated when that changes.
    """

    def __init__(self, now: float) -> None:
        self.of: dict[str, Report] = {}
        self.progress_at = now
        self.parent: str | None = None
        self._unsent: dict[str, None] = {}  # an ordered set

    def add(self, report: Report, now: float) -> None:
        old = self.of.get(report.node)
        if old and old.stored:  # an older report may arrive late, over a former path
            report = report._replace(stored=True)
        if not old or (old.beat, old.stored) != (report.beat, report.stored):
            self.progress_at = now
        if report != old:
            self.of[report.node] = report
            self._unsent[report.node] = None

    def choose_parent(self, parent: str | None) -> None:
        if parent != self.parent:
            self.parent, self._unsent = parent, dict.fromkeys(self.of)

    def take_unsent(self) -> list[Report]:
        unsent, self._unsent = self._unsent, {}
        return [self.of[node] for node in unsent]
