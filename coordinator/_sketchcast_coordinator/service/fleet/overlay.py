"""The graph over time: when a node is given up, and when a relay is avoided. It reads no clock.

A node *avoids* a relay to which its link stays down. A relay that none of its heads can reach is
*benched*: it serves as a leaf until it restarts, or until it is time to try it again.
"""

import logging
from collections import Counter
from collections.abc import Set

from _sketchcast_coordinator.service.fleet.graph import Graph

log = logging.getLogger("sketchcast")

AWAY_SECONDS = 5  # a node keeps its place for this long without its control channel
DOWN_SECONDS = 10  # a link between two connected nodes may be down for this long
RETRY_SECONDS = 600  # and then that relay is avoided for this long
_MOVES_PER_TICK = 8

Pair = tuple[str, str]  # a tail and its head


class Overlay:
    def __init__(self, source: str) -> None:
        self.graph = Graph(source)
        self.benched: dict[str, float] = {}  # the relays that nobody reached, and until when
        self._offers_relay: dict[str, bool] = {}
        self._away_since: dict[str, float] = {}
        self._down_since: dict[Pair, float] = {}
        self._avoided_until: dict[Pair, float] = {}

    def arrive(self, node: str, *, relays: bool) -> None:
        self._away_since.pop(node, None)
        self._offers_relay[node] = relays
        self._place(node)

    def depart(self, node: str, now: float) -> None:
        if node in self.graph:
            self._away_since.setdefault(node, now)

    def remove(self, node: str) -> None:
        self._away_since.pop(node, None)
        self._offers_relay.pop(node, None)
        if node in self.graph:
            self.graph.leave(node)

    def pardon(self, relay: str) -> None:
        """Forget the failures of this node's links, as when it has restarted or been benched."""
        self.benched.pop(relay, None)
        for pair in [pair for pair in self._avoided_until if relay in pair]:
            self._allow(pair)

    def tick(self, now: float, down: Set[Pair]) -> None:
        """`down` has the links that are not connected, although both ends know of them."""
        for node, since in list(self._away_since.items()):
            if now - since >= AWAY_SECONDS:
                self.remove(node)
        self._down_since = {pair: self._down_since.get(pair, now) for pair in sorted(down)}
        failed = [
            (tail, head)
            for (tail, head), since in self._down_since.items()
            if now - since >= DOWN_SECONDS and self.graph.is_relay(tail)
        ]
        for tail, head in failed:
            log.warning("%s cannot use the relay %s, and gets another", head, tail)
            self._avoided_until[tail, head] = now + RETRY_SECONDS
        # Bench first, which clears the failures on that relay. Otherwise they would count
        # against its heads, and move them to the source.
        complaints = Counter(tail for tail, _ in self._avoided_until)
        for relay in {tail for tail, _ in failed if complaints[tail] >= 2}:
            if all((relay, head) in down for head in self.graph.heads[relay]):
                self.pardon(relay)
                self.benched[relay] = now + RETRY_SECONDS
                self._place(relay)
        for pair in failed:
            if pair in self._avoided_until:
                self.graph.avoid(*pair)
        self._retry(now)
        self.graph.even_out(_MOVES_PER_TICK)

    def _retry(self, now: float) -> None:
        for pair in [pair for pair, until in self._avoided_until.items() if now >= until]:
            self._allow(pair)
        for relay in [relay for relay, until in self.benched.items() if now >= until]:
            del self.benched[relay]
            if relay in self.graph:
                self._place(relay)

    def _allow(self, pair: Pair) -> None:
        del self._avoided_until[pair]
        self.graph.allow(*pair)

    def _place(self, node: str) -> None:
        relays = self._offers_relay[node] and node not in self.benched
        if node in self.graph and self.graph.is_relay(node) != relays:
            self.graph.leave(node)
        if node not in self.graph:
            self.graph.join(node, relays=relays)
