"""How large a packet may be.

Every packet costs both ends about the same work, so large ones are cheaper. But a link carries
nothing else while one is on its way, so only a link that has just proved to be fast gets them.
"""

from collections import Counter

from _sketchcast_node.limits import MAX_PAYLOAD_BYTES

_FAST_RATE = 25e6  # bytes a second


class PacketSizes:
    def __init__(self, now: float) -> None:
        self._since = now
        self._sent: Counter[str] = Counter()  # bytes since then, by out-neighbour
        self._fast: set[str] = set()

    def count(self, head: str, length: int) -> None:
        self._sent[head] += length

    def tick(self, now: float) -> None:
        # The first few megabytes may only have filled the queues on the way.
        least = max(_FAST_RATE * (now - self._since), 1.5 * MAX_PAYLOAD_BYTES)
        self._fast = {head for head, count in self._sent.items() if count >= least}
        self._since, self._sent = now, Counter()

    def most_bytes(self, head: str, usual: int) -> int:
        return MAX_PAYLOAD_BYTES if head in self._fast else usual
