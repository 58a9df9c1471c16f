"""The rows of one version on their way into a node.

They go to a workspace on disk, from which each out-neighbour is served at its own pace. So rows
stream through without waiting for the rest, and a slow neighbour holds up no other.

Back-pressure is a window. Every feed is allowed the same rows, so whatever waits in memory for a
slower feed is bounded, and that feed is never kept from sending it.
"""

from collections.abc import Mapping

from _sketchcast_node.coding.forms import Form, stripe_lanes
from _sketchcast_node.delivery.context import Context
from _sketchcast_node.delivery.effects import WriteRows
from _sketchcast_node.delivery.intake import Intake
from _sketchcast_node.protocol.manifest import Manifest, Part, merged
from _sketchcast_node.protocol.messages import Packet, Span


def allowance(
    wants: Mapping[Part, int], have: Mapping[Part, int], g: int, window: int
) -> dict[Part, int]:
    """How far each part may go. Parts take turns by segment, the thin forms first."""
    allowed = {}
    for part in sorted(wants, key=lambda part: (part[1], -part[0])):
        start, row_bytes = have.get(part, 0), 2 * g * stripe_lanes(part[0], g)
        rows = max(0, min(wants[part] - start, -(-window // row_bytes)))
        allowed[part] = start + rows
        window -= rows * row_bytes
    return allowed


def pushed(context: Context, manifest: Manifest, form: Form) -> tuple[Span, ...]:
    """What a link that takes this form is sent unasked. Both its ends work this out alike."""
    is_asked_for = manifest.unchanged or (form == Form.WHOLE and manifest.compresses)
    wants = {} if is_asked_for else manifest.opening(form)
    allowed = allowance(wants, {}, context.wiring.g, context.setup.window)
    return tuple(Span(*part, 0, stop, wants[part]) for part, stop in allowed.items())


class Transfer:
    def __init__(self, context: Context, manifest: Manifest) -> None:
        self._context = context
        self.have: dict[Part, int] = {}  # the rows in the workspace
        self.wants: dict[Part, int] = {}  # the rows to get from upstream
        self._writing = False
        self._pushed = {
            (span.form, span.segment): span.allowed
            for form in (Form.WHOLE, Form.SKETCH)
            for span in pushed(context, manifest, form)
        }
        self._start: dict[Part, int] = {}  # the rows that were here when the feeds last changed
        self._intakes: dict[Part, Intake] = {}
        self.refeed()

    def refeed(self) -> None:
        """Go on from the rows that are here, over the feeds as they are now."""
        self._start, self._intakes = self._taken, {}
        self._stripes = self._context.wiring.feed_stripes
        self._allowed: dict[Part, int] = {}

    def accept(self, tail: str, packet: Packet) -> None:
        if tail not in self._stripes:
            return
        part, g = (packet.form, packet.segment), self._context.wiring.g
        intake = self._intakes.get(part) or Intake(
            self._stripes, stripe_lanes(packet.form, g), g, self._start.get(part, 0)
        )
        allowed = max(self._allowed.get(part, 0), self._pushed.get(part, 0))
        intake.accept(tail, packet.start, packet.stop, packet.payload, allowed=allowed)
        self._intakes[part] = intake

    def spans(self, window: int) -> tuple[Span, ...]:
        """What to ask of every feed. The window moves in halves, to save messages."""
        wants, taken, g = self.wants, self._taken, self._context.wiring.g
        half = allowance(wants, taken, g, window // 2)
        if any(stop > self._allowed.get(part, 0) for part, stop in half.items()):
            self._allowed = merged(self._allowed, allowance(wants, taken, g, window))
        return tuple(
            Span(*part, self._start.get(part, 0), self._allowed.get(part, 0), wants[part])
            for part in half
            if wants[part] > self._start.get(part, 0)
        )

    def next_write(self) -> WriteRows | None:
        mix = self._context.wiring.ingress
        for part in () if self._writing else self.wants:
            if mix is not None and part in self._intakes and (batch := self._intakes[part].take()):
                self._writing = True
                return WriteRows(part, batch, mix)
        return None

    def written(self, write: WriteRows) -> None:
        self._writing = False
        self.stored(write.part, write.batch.stop)

    def stored(self, part: Part, rows: int) -> None:
        self.have[part] = max(self.have.get(part, 0), rows)

    @property
    def coming(self) -> set[int]:
        """The segments for which rows are on their way."""
        return {part[1] for part, rows in self.wants.items() if rows > self.have.get(part, 0)}

    @property
    def percent(self) -> int:
        have = sum(min(self.have.get(part, 0), rows) for part, rows in self.wants.items())
        return 100 * have // max(1, sum(self.wants.values()))

    @property
    def _taken(self) -> dict[Part, int]:
        return self._start | {part: intake.taken for part, intake in self._intakes.items()}
