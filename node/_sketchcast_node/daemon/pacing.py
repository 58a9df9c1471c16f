"""`--bwlimit`: one budget of bytes per second, shared by all of a node's connections."""

import asyncio
from collections.abc import AsyncIterator

_BURST_SECONDS = 0.1  # what an idle node may send or receive at once
_SLICE_SECONDS = 0.04  # the longest that a request's body keeps the links waiting


class Bucket:
    def __init__(self, rate: float) -> None:
        self.rate = rate
        self._free_at = 0.0

    async def take(self, count: int) -> None:
        """Wait until `count` more bytes fit under the rate. Callers are served in order."""
        now = asyncio.get_running_loop().time()
        self._free_at = max(self._free_at, now - _BURST_SECONDS) + count / self.rate
        if self._free_at > now:
            await asyncio.sleep(self._free_at - now)

    async def slices(self, data: bytes) -> AsyncIterator[bytes]:
        """`data` in short slices, each once it fits, so that other callers get turns between."""
        step = max(1, int(self.rate * _SLICE_SECONDS))
        for start in range(0, len(data), step):
            await self.take(len(piece := data[start : start + step]))
            yield piece
