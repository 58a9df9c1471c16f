"""How the source learns where a version has arrived, and what each link carried for it."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping

from _sketchcast_node.errors import ProtocolError
from _sketchcast_node.limits import MAX_REPORTERS
from _sketchcast_node.protocol.messages import Carried, Report, socket_bytes
from _sketchcast_node.schema import Way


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

    def add(self, report: Report, now: float) -> None:
        old = self.of.get(report.node)
        if old is None and len(self.of) >= MAX_REPORTERS:
            raise ProtocolError(f"reports came from more than {MAX_REPORTERS} nodes")
        if report == old or (old and old.stored and not report.stored):
            return  # an older report may arrive late, over a former path
        if not old or (old.beat, old.stored) != (report.beat, report.stored):
            self.progress_at = now
        self.stored += report.stored and not (old and old.stored)
        self.of[report.node] = report
        self._unsent[report.node] = None

    def choose_parent(self, parent: str | None) -> None:
        if parent != self.parent:
            self.parent, self._unsent = parent, dict.fromkeys(self.of)

    def take_unsent(self) -> list[Report]:
        unsent, self._unsent = self._unsent, {}
        return [self.of[node] for node in unsent]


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
