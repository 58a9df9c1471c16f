"""Telling the sink what the new version consists of."""

from typing import Protocol

from _sketchcast_node.coding.arrays import Buffer, Bytes


class Sink(Protocol):
    """The new version being built. It starts as zeros, and ranges that stay so may be left out.

    Ranges are told in rising order, and never overlap.
    """

    def copy(self, at: int, start: int, length: int) -> None:
        """Take these bytes from the old copy. Also told where `at` equals `start`."""

    def write(self, at: int, data: Buffer) -> None: ...


class Builder:
    """Passes ranges on to a sink, with copies merged and nothing beyond the end of either file."""

    def __init__(self, sink: Sink, old_size: int, size: int) -> None:
        self._sink, self._old_size, self._size = sink, old_size, size
        self._at = self._start = self._length = 0  # of a copy that may yet grow

    def copy(self, at: int, start: int, length: int) -> None:
        if (at, start) != (self._at + self._length, self._start + self._length):
            self.flush()
            self._at, self._start = at, start
        self._length += length

    def write(self, at: int, data: Bytes) -> None:
        self.flush()
        self._sink.write(at, data[: self._size - at].data)

    def flush(self) -> None:
        length = min(self._length, self._size - self._at, self._old_size - self._start)
        self._length = 0
        if length > 0:
            self._sink.copy(self._at, self._start, length)
