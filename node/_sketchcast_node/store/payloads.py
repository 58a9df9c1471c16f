"""The payloads of recent packets. Out-neighbours that get the same stripes want the same ones."""

import threading
from collections.abc import Hashable
from typing import NamedTuple

_MOST_BYTES = 24 << 20  # a window and a half: about as far as equally fast neighbours drift apart
_MOST_PAYLOADS = 256


class Payload(NamedTuple):
    stop: int  # the row before which it ends
    data: bytes | memoryview


class Payloads:
    """Any thread may use it. A key starts with the number of its workspace."""

    def __init__(self) -> None:
        self._kept: dict[tuple[int, Hashable], Payload] = {}  # the oldest first
        self._bytes = 0
        self._lock = threading.Lock()

    def get(self, key: tuple[int, Hashable], most_stop: int) -> Payload | None:
        payload = self._kept.get(key)
        return payload if payload and payload.stop <= most_stop else None

    def keep(self, key: tuple[int, Hashable], payload: Payload) -> None:
        with self._lock:
            self._drop(key)
            self._kept[key] = payload
            self._bytes += _weight(payload)
            while self._bytes > _MOST_BYTES or len(self._kept) > _MOST_PAYLOADS:
                self._drop(next(iter(self._kept)))

    def close(self, workspace: int) -> None:
        with self._lock:
            for key in [key for key in self._kept if key[0] == workspace]:
                self._drop(key)

    def _drop(self, key: tuple[int, Hashable]) -> None:
        if payload := self._kept.pop(key, None):
            self._bytes -= _weight(payload)


def _weight(payload: Payload) -> int:
    return memoryview(payload.data).nbytes
