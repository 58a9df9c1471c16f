"""What a node tells its in-neighbours about one file: its need, and the reports."""

from _sketchcast_node.delivery.context import Context
from _sketchcast_node.delivery.reports import Meter, Reports
from _sketchcast_node.protocol.messages import Message, Need, Report


class Upstream:
    """Lives as long as one version is the newest. Sends only what has changed."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.meter = Meter()
        self.reports = Reports(context.now)
        self.announced: set[str] = set()  # the in-neighbours known to have this version
        self._told: dict[str, Need] = {}
        self._reported: Report | None = None

    def forget(self, tail: str) -> None:
        self.announced.discard(tail)
        self._told.pop(tail, None)
        if self.reports.parent == tail:
            self.reports.choose_parent(None)

    def tell(self, need: Need) -> None:
        context = self._context
        for tail in context.setup.tails:
            own = need if tail in context.wiring.feeds else need._replace(spans=(), earlier=())
            if tail in context.connected and self._told.get(tail) != own:
                self._told[tail] = own
                self._send(tail, own)

    def report(self, report: Report) -> None:
        """Add this node's own report if it is news, and pass on all that are."""
        context, old = self._context, self._reported
        news = ("stored", "done", "beat", "error", *(() if report.done else ("down",)))
        if (old or report.stored or report.done or report.beat) and (
            not old or any(getattr(old, key) != getattr(report, key) for key in news)
        ):
            self._reported = report
            self.reports.add(report, context.now)
        known = [tail for tail in context.setup.tails if tail in self.announced]
        choice = [tail for tail in known if context.wiring.is_live(tail)] or known
        if self.reports.parent not in choice:
            self.reports.choose_parent(choice[0] if choice else None)
        if self.reports.parent:
            for unsent in self.reports.take_unsent():
                self._send(self.reports.parent, unsent)

    def _send(self, tail: str, message: Message) -> None:
        self.meter.count(tail, self._context.send(tail, message), upstream=True)
