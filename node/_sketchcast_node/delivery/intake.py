"""Joining the packets of all feeds, row by row. A *feed* is an in-link that is in use."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from _sketchcast_node.coding.arrays import Matrix
from _sketchcast_node.delivery.effects import Batch
from _sketchcast_node.errors import ProtocolError

_BATCH_BYTES = 4 << 20

_Queue = deque[tuple[int, Matrix | None]]  # runs of rows, and their symbols unless all are zero


class Intake:
    """The rows of one part or one answer, from a fixed set of feeds, beginning at `start`."""

    def __init__(self, stripes: Mapping[str, int], lanes: int, g: int, start: int = 0) -> None:
        self._widths = {tail: count * lanes for tail, count in stripes.items()}
        self._batch_rows = _BATCH_BYTES // (2 * g * lanes)
        self._queues: dict[str, _Queue] = {tail: deque() for tail in stripes}
        self._ends = dict.fromkeys(stripes, start)
        self.taken = start

    def rows_in(self, tail: str, payload: Any) -> int:
        return len(payload) // (2 * self._widths[tail])

    def accept(self, tail: str, start: int, stop: int, payload: Any, *, allowed: int) -> None:
        count, width = stop - start, self._widths[tail]
        if start != self._ends[tail] or count <= 0:
            raise ProtocolError("a packet is out of order")
        if stop > allowed:
            raise ProtocolError("a packet holds rows that were not asked for")
        if len(payload) not in (0, 2 * count * width):
            raise ProtocolError("a packet's payload does not match its header")
        rows = np.frombuffer(payload, "<u2").reshape(-1, width) if payload else None
        self._queues[tail].append((count, rows))
        self._ends[tail] = stop

    def take(self) -> Batch | None:
        """The next rows that every feed has sent."""
        queues = self._queues.values()
        if not queues or not all(queues):
            return None
        # A run of zeros goes at once. Otherwise a busy node saves work with larger batches.
        zeros = min(queue[0][0] * (queue[0][1] is None) for queue in queues)
        count = zeros or min(min(self._ends.values()) - self.taken, self._batch_rows)
        pieces = [
            _pop(queue, count, 0 if zeros else self._widths[tail])
            for tail, queue in self._queues.items()
        ]
        self.taken += count
        return Batch(self.taken - count, self.taken, [] if zeros else pieces)


def _pop(queue: _Queue, count: int, width: int) -> Matrix:
    taken = []
    while count:
        length, rows = queue.popleft()
        if length > count:
            queue.appendleft((length - count, None if rows is None else rows[count:]))
        length = min(length, count)
        taken.append(np.zeros((length, width), np.uint16) if rows is None else rows[:length])
        count -= length
    return taken[0] if len(taken) == 1 else np.concatenate(taken)
