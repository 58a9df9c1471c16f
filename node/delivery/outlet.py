"""The sending side of a transfer: what one out-neighbour wants of one file, and has been sent."""

from collections.abc import Mapping

from sketchcast._node.delivery.intake import pushed
from sketchcast._node.delivery.manifest import Manifest, Part
from sketchcast._node.delivery.messages import Need, Span
from sketchcast._node.delivery.ports import Setup


class Outlet:
    """Lives as long as the link's connection. The neighbour's newest need always rules."""

    def __init__(self) -> None:
        self.heard: Need | None = None  # may be for another version than this node's
        self.need: Need | None = None  # for this node's version: heard, or assumed for a push
        self.reading = False  # a packet is being made
        self._manifest: Manifest | None = None
        self._sent: dict[Part, int] = {}

    def announce(self, manifest: Manifest, setup: Setup) -> None:
        self._manifest, self.need, self._sent = manifest, None, {}
        if self.heard and self.heard.tag == manifest.tag:
            self.need = self.heard
        elif self.heard and manifest.stamp.reaches(self.heard.floor):
            spans = pushed(manifest, self.heard.standing, setup)
            self.need = self.heard._replace(
                tag=manifest.tag, serial=0, retry=0, spans=spans, done=False
            )

    def hear(self, need: Need) -> None:
        self.heard = need
        if self._manifest and need.tag == self._manifest.tag:
            if self.need and need.serial != self.need.serial:
                self._sent = {}
            self.need = need

    @property
    def done(self) -> bool:
        if self.need:
            return self.need.done
        # A neighbour that is ahead of this node will never ask.
        return bool(
            self.heard and self._manifest and not self._manifest.stamp.reaches(self.heard.floor)
        )

    def wants(self) -> dict[Part, int]:
        """The parts that are not yet sent in full, and their lengths."""
        assert self._manifest
        lengths = {}
        for span in self.need.spans if self.need else ():
            part = span.form, span.segment
            if self._next_row(span) < (rows := min(span.wanted, self._manifest.most_rows(part))):
                lengths[part] = rows
        return lengths

    def next_rows(self, have: Mapping[Part, int]) -> tuple[Part, int, int] | None:
        """A part, start and stop that may be sent now."""
        for span in self.need.spans if self.need else ():
            part, start = (span.form, span.segment), self._next_row(span)
            stop = min(span.allowed, span.wanted, have.get(part, 0))
            if start < stop:
                return part, start, stop
        return None

    def mark_sent(self, part: Part, stop: int) -> None:
        self._sent[part] = stop

    def _next_row(self, span: Span) -> int:
        return self._sent.get((span.form, span.segment), span.start)
