"""What a node tells its in-neighbours about one name: its need, its queries, and the reports."""

from operator import attrgetter

from _sketchcast_node.delivery.context import Context
from _sketchcast_node.delivery.reports import Meter, Reports
from _sketchcast_node.delivery.update import Update
from _sketchcast_node.protocol.manifest import Manifest, Stamp
from _sketchcast_node.protocol.messages import Message, Need, Report

_standing = attrgetter("stored", "done", "beat", "error")


class Upstream:
    """Lives as long as one version is the newest. Sends only what has changed."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.meter = Meter()
        self.reports = Reports(context.now)
        self._announced: set[str] = set()
        self._refused: dict[str, tuple[Stamp, Manifest | None]] = {}  # a floor and its witness
        self._told: dict[str, Need] = {}
        self._reported: Report | None = None

    def hear_manifest(self, tail: str, length: int) -> None:
        self._announced.add(tail)
        self._refused.pop(tail, None)
        self.meter.count(tail, length, upstream=False)

    def refuse(self, tail: str, floor: Stamp, mine: Manifest) -> None:
        """The tail offers a version that may be newer, but whose number is too low for this node.

        It is told this node's own floor. That of a node below, which may have taken the version
        by another way, would hide it.
        """
        self._refused[tail] = floor, mine if self._context.setup.notary else None

    def disconnect(self, tail: str) -> None:
        self._announced.discard(tail)
        self._refused.pop(tail, None)
        self._told.pop(tail, None)
        if self.reports.parent == tail:
            self.reports.choose_parent(None)

    @property
    def holders(self) -> list[str]:
        """The in-neighbours that are known to have heard of this version."""
        return [tail for tail in self._context.setup.tails if tail in self._announced]

    def tell(self, need: Need) -> None:
        context = self._context
        for tail in context.setup.tails:
            own = need
            if tail not in context.wiring.feeds:
                own = need._replace(newest=need.newest._replace(spans=()), earlier=())
            if tail in self._announced and need.witness and need.witness.tag == need.newest.tag:
                own = own._replace(witness=None)
            if tail in self._refused:
                floor, witness = self._refused[tail]
                own = own._replace(floor=floor, witness=witness)
            if tail in context.connections and self._told.get(tail) != own:
                self._told[tail] = own
                self._send(tail, own)

    def ask(self, update: Update, *, is_newest: bool) -> None:
        """Call after `tell`, since a need with a new serial voids the queries before it."""
        for tail in self._context.wiring.feeds:
            if tail in (self._announced if is_newest else self._context.connections):
                for query in update.take_queries(tail):
                    length = self._context.send(tail, query)
                    self.meter.count(tail, length * is_newest, upstream=True)

    def is_news(self, report: Report) -> bool:
        """Whether this node's own report is worth sending. Its counts alone never make it so."""
        if (old := self._reported) is None:
            # Most versions arrive within a beat, and then one report is enough.
            return report.stored or report.done or report.beat > 0 or self._context.setup.is_source
        has_other_links = not report.done and (old.heads, old.down) != (report.heads, report.down)
        return has_other_links or _standing(old) != _standing(report)

    def add_own(self, report: Report) -> None:
        self._reported = report
        if notary := self._context.setup.notary:
            report = report._replace(signature=notary.sign(report.statement))
        self.reports.add(report, self._context.now)

    def pass_reports_on(self) -> None:
        context = self._context
        live = [tail for tail in self.holders if context.wiring.is_live(tail)]
        choice = [tail for tail in live if context.wiring.is_trusted(tail)] or live or self.holders
        if self.reports.parent not in choice:
            self.reports.choose_parent(choice[0] if choice else None)
        if self.reports.parent:
            for unsent in self.reports.take_unsent():
                self._send(self.reports.parent, unsent)

    def _send(self, tail: str, message: Message) -> None:
        self.meter.count(tail, self._context.send(tail, message), upstream=True)
