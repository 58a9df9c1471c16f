"""How the source learns where a version has arrived, and what each link carried for it."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping

from _sketchcast_node.protocol.messages import Carried, Report, socket_bytes
from _sketchcast_node.schema import Way

# Of one version's reports from one out-link: several times what the largest fleet sends.
_MOST_REPORT_BYTES = 4 << 20


class Meter:
    """Counts one version's bytes on a node's in-links."""

    def __init__(self) -> None:
        self._bytes: Counter[str] = Counter()
        self._ways: defaultdict[str, Counter[Way]] = defaultdict(Counter)

    def count(self, tail: str, length: int, way: Way | None = None, *, upstream: bool) -> None:
        self._bytes[tail] += socket_bytes(length, upstream=upstream)
        if way:
            self._ways[tail][way] += length

    @property
    def total(self) -> int:
        return self._bytes.total()

    @property
    def way(self) -> Way | None:
        """Of most of the bytes."""
        return _main_way(sum(self._ways.values(), Counter()))

    def carried(self, tails: Iterable[str], *, takes_whole: bool) -> tuple[Carried, ...]:
        """A link without a packet counts as the form that it would have taken."""
        return tuple(
            Carried(
                tail,
                self._bytes[tail],
                _main_way(ways := self._ways[tail]) or "unchanged",
                bool(ways["whole"] or ways["compressed"]) if ways else takes_whole,
            )
            for tail in tails
        )


def _main_way(ways: Counter[Way]) -> Way | None:
    return ways.most_common(1)[0][0] if ways else None


class Reports:
    """The newest report of each node at or below this one, for one version.

    They go up through one in-neighbour, the parent, and are all repeated when that changes.
    """

    def __init__(self, now: float) -> None:
        self.of: dict[str, Report] = {}
        self.stored = 0  # how many of them say so
        self.progress_at = now
        self.parent: str | None = None
        self._unsent: dict[str, None] = {}  # an ordered set
        self._came: dict[str, tuple[str, int]] = {}  # through which head, and its length
        self._bytes: Counter[str] = Counter()  # by head

    def add(self, report: Report, now: float, head: str = "", length: int = 0) -> None:
        """`head` is empty for the node's own."""
        old, came = self.of.get(report.node), self._came.get(report.node)
        # A report may arrive late over a former path, so that one does not take back a `stored`.
        is_stale = old and came and old.stored > report.stored and came[0] != head
        if (is_stale and not report.error) or self._bytes[head] + length > _MOST_REPORT_BYTES:
            return
        self.drop(report.node)
        self.of[report.node], self._came[report.node] = report, (head, length)
        self._bytes[head] += length
        self.stored += report.stored
        if not old or (old.beat, old.stored) != (report.beat, report.stored):
            self.progress_at = now
        if report != old:
            self._unsent[report.node] = None

    def drop(self, node: str) -> None:
        if report := self.of.pop(node, None):
            head, length = self._came.pop(node)
            self._bytes[head] -= length
            self.stored -= report.stored

    def choose_parent(self, parent: str | None) -> None:
        if parent != self.parent:
            self.parent, self._unsent = parent, dict.fromkeys(self.of)

    def take_unsent(self) -> list[Report]:
        unsent, self._unsent = self._unsent, {}
        return [self.of[node] for node in unsent if node in self.of]


def reach(
    source: str,
    heads: Mapping[str, tuple[str, ...]],
    passes: Callable[[str], bool] = lambda _: True,
) -> set[str]:
    """The nodes that links lead to from the source, through those that pass."""
    reached, queue = {source}, [source]
    for node in queue:
        news = [head for head in heads.get(node, ()) if head not in reached] if passes(node) else []
        reached.update(news)
        queue += news
    return reached
