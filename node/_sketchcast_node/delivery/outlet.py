"""The sending side of a transfer: what one out-neighbour wants of a version, and has been sent."""

from collections.abc import Mapping

from _sketchcast_node.delivery.intake import pushed
from _sketchcast_node.delivery.ports import Setup
from _sketchcast_node.protocol.manifest import Manifest, Part
from _sketchcast_node.protocol.messages import Need, Span, Wish


class Outlet:
    """Lives no longer than the link's connection. The neighbour's newest need always rules."""

    def __init__(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self.wish = Wish(manifest.tag, 0, ())
        self.done = False
        self.reading = False  # a packet is being made
        self._sent: dict[Part, int] = {}

    def push(self, need: Need, setup: Setup) -> None:
        """Start with what the neighbour asked for in advance, by its last need."""
        if need.standing is not None:
            self.wish = self.wish._replace(spans=pushed(self._manifest, need.standing, setup))
        self.hear(need)

    def hear(self, need: Need) -> None:
        wishes = (Wish(need.tag, need.serial, need.spans), *need.earlier)
        if wish := next((wish for wish in wishes if wish.tag == self.wish.tag), None):
            if wish.serial != self.wish.serial:
                self._sent = {}
            self.wish, self.done = wish, need.done and need.tag == wish.tag
        elif not self._manifest.stamp.reaches(need.floor):  # it is ahead, and will never ask
            self.wish, self.done = self.wish._replace(spans=()), True

    def wants(self) -> dict[Part, int]:
        """The parts that are not yet sent in full, and their lengths."""
        lengths = {}
        for span in self.wish.spans:
            part = span.form, span.segment
            if self._next_row(span) < (rows := min(span.wanted, self._manifest.most_rows(part))):
                lengths[part] = rows
        return lengths

    def next_rows(self, have: Mapping[Part, int]) -> tuple[Part, int, int] | None:
        """A part, start and stop that may be sent now."""
        for span in self.wish.spans:
            part, start = (span.form, span.segment), self._next_row(span)
            stop = min(span.allowed, span.wanted, have.get(part, 0))
            if start < stop:
                return part, start, stop
        return None

    def mark_sent(self, part: Part, stop: int) -> None:
        self._sent[part] = stop

    def _next_row(self, span: Span) -> int:
        return self._sent.get((span.form, span.segment), span.start)
