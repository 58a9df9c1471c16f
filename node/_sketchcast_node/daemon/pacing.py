"""`--bwlimit`: one budget of bytes per second, shared by all of a node's connections."""

import asyncio

_BURST_SECONDS = 0.1  # what an idle node may send or receive at once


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
