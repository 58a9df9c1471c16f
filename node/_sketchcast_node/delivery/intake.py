"""The receiving side of a transfer: joins the packets of all in-links, row by row.

Back-pressure is a window. Every in-link is allowed the same rows, so whatever waits here for a
slower link is bounded, and that link is never kept from sending it.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from _sketchcast_node.coding.arrays import Matrix
from _sketchcast_node.coding.forms import Form, stripe_lanes
from _sketchcast_node.delivery.ports import Setup
from _sketchcast_node.errors import ProtocolError
from _sketchcast_node.protocol.manifest import Manifest, Part, merged
from _sketchcast_node.protocol.messages import Packet, Span

_BATCH_BYTES = 1 << 20


class Batch(NamedTuple):
    """The same rows from every feed, in the feeds' order. No pieces at all means zeros."""

    part: Part
    start: int
    stop: int
    pieces: list[Matrix]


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


def pushed(manifest: Manifest, form: Form, setup: Setup) -> tuple[Span, ...]:
    """What a link that takes this form is sent unasked. Both its ends work this out alike."""
    wants = {} if manifest.unchanged else manifest.opening(form)
    allowed = allowance(wants, {}, setup.g, setup.window)
    return tuple(Span(*part, 0, stop, wants[part]) for part, stop in allowed.items())


class Intake:
    """One serial: a fixed set of feeds, from the rows that the node had when it began."""

    def __init__(
        self, manifest: Manifest, setup: Setup, feeds: Mapping[str, int], start: Mapping[Part, int]
    ) -> None:
        self._g = setup.g
        self._feeds = dict(feeds)  # the number of stripes that each brings
        self._start = dict(start)
        self.taken = dict(start)
        self._allowed: dict[Part, int] = {}
        self._pushed = {
            (span.form, span.segment): span.allowed
            for form in (Form.WHOLE, Form.SKETCH)
            for span in pushed(manifest, form, setup)
        }
        self._ends: dict[tuple[str, Part], int] = {}
        self._queues: defaultdict[tuple[str, Part], deque[tuple[int, Matrix | None]]]
        self._queues = defaultdict(deque)

    def spans(self, wants: Mapping[Part, int], window: int) -> tuple[Span, ...]:
        """What to ask of every feed. The window moves in halves, to save messages."""
        half = allowance(wants, self.taken, self._g, window // 2)
        if any(stop > self._allowed.get(part, 0) for part, stop in half.items()):
            self._allowed = merged(self._allowed, allowance(wants, self.taken, self._g, window))
        return tuple(
            Span(*part, self._start.get(part, 0), self._allowed.get(part, 0), wants[part])
            for part in half
            if wants[part] > self._start.get(part, 0)
        )

    def accept(self, tail: str, packet: Packet) -> None:
        if tail not in self._feeds:
            return
        part, count = (packet.form, packet.segment), packet.stop - packet.start
        width = self._feeds[tail] * stripe_lanes(packet.form, self._g)
        if packet.start != self._ends.get((tail, part), self._start.get(part, 0)) or count <= 0:
            raise ProtocolError("a packet is out of order")
        if packet.stop > max(self._allowed.get(part, 0), self._pushed.get(part, 0)):
            raise ProtocolError("a packet holds rows that were not asked for")
        if len(packet.payload) not in (0, 2 * count * width):
            raise ProtocolError("a packet's payload does not match its header")
        rows = np.frombuffer(packet.payload, "<u2").reshape(-1, width) if packet.payload else None
        self._queues[tail, part].append((count, rows))
        self._ends[tail, part] = packet.stop

    def take(self, parts: Iterable[Part]) -> Batch | None:
        """The next rows of one of these parts that every feed has sent."""
        for part in parts if self._feeds else ():
            queues = [self._queues[tail, part] for tail in self._feeds]
            if all(queues):
                start = self.taken.get(part, 0)
                count = min(self._ends[tail, part] for tail in self._feeds) - start
                lanes = stripe_lanes(part[0], self._g)
                # A run of zeros goes at once. Otherwise a busy node saves work with larger batches.
                zeros = min(queue[0][0] * (queue[0][1] is None) for queue in queues)
                count = zeros or min(count, _BATCH_BYTES // (2 * self._g * lanes))
                self.taken[part] = start + count
                pieces = [
                    _pop(queue, count, 0 if zeros else stripes * lanes)
                    for queue, stripes in zip(queues, self._feeds.values(), strict=True)
                ]
                return Batch(part, start, start + count, [] if zeros else pieces)
        return None


def _pop(queue: deque[tuple[int, Matrix | None]], count: int, width: int) -> Matrix:
    taken = []
    while count:
        length, rows = queue.popleft()
        if length > count:
            queue.appendleft((length - count, None if rows is None else rows[count:]))
        length = min(length, count)
        taken.append(np.zeros((length, width), np.uint16) if rows is None else rows[:length])
        count -= length
    return taken[0] if len(taken) == 1 else np.concatenate(taken)
