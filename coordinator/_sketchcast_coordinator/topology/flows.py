"""Maximum flows and minimum cuts, by Dinic's algorithm.

Every command that reads a topology needs these, and importing networkx would take several times
as long as all the rest of the reading.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from _sketchcast_coordinator.topology.model import Link


@dataclass(frozen=True)
class Cut:
    """Links without which the source cannot reach a terminal."""

    terminal: str
    links: tuple[Link, ...]

    @property
    def capacity(self) -> float:
        return math.fsum(link.capacity for link in self.links)


def reachable(arcs: Iterable[tuple[str, str]], starts: Iterable[str]) -> set[str]:
    heads = defaultdict(list)
    for tail, head in arcs:
        heads[tail].append(head)
    queue = list(starts)
    seen = set(queue)
    for node in queue:
        fresh = set(heads[node]) - seen
        seen |= fresh
        queue += fresh
    return seen


def smallest_cut(links: Sequence[Link], source: str, terminals: Sequence[str]) -> Cut:
    """The smallest of the terminals' minimum cuts, which bounds the rate of a multicast."""
    flow = Flow(links, source)
    flow.fill(terminals[0])
    best = flow.cut(terminals[0])
    for terminal in terminals[1:]:
        if flow.fill(terminal, enough=best.capacity) < best.capacity:
            best = flow.cut(terminal)
    return best


class Flow:
    """A flow from one source. Arc 2i is link i, and arc 2i + 1 takes its flow back."""

    def __init__(self, links: Sequence[Link], source: str) -> None:
        self._links = links
        self._source = source
        self._heads = [end for link in links for end in (link.head, link.tail)]
        self._capacities = [room for link in links for room in (link.capacity, 0.0)]
        self._room = list(self._capacities)
        self._arcs: dict[str, list[int]] = defaultdict(list)
        for arc in range(len(self._heads)):
            self._arcs[self._heads[arc ^ 1]].append(arc)

    def fill(self, terminal: str, enough: float = math.inf) -> float:
        """Start afresh and send all that fits, or stop once `enough` is reached."""
        self._room = list(self._capacities)
        total = 0.0
        while total < enough and self._source in (distance := self._distances(terminal)):
            untried = {node: list(self._arcs[node]) for node in distance}
            while total < enough and (path := self._path(terminal, distance, untried)):
                amount = min(self._room[arc] for arc in path)
                for arc in path:
                    self._room[arc] -= amount
                    self._room[arc ^ 1] += amount
                total += amount
        return total

    def carried(self) -> list[float]:
        """What each link carries."""
        return self._room[1::2]

    def cut(self, terminal: str) -> Cut:
        """The full links nearest to the terminal, after a `fill` that sent all that fits."""
        beyond = self._distances(terminal)
        crossing = (k for k in self._links if k.head in beyond and k.tail not in beyond)
        return Cut(terminal, tuple(crossing))

    def _distances(self, terminal: str) -> dict[str, int]:
        """Hops to the terminal over arcs that have room."""
        distance = {terminal: 0}
        queue = [terminal]
        for node in queue:
            for arc in self._arcs[node]:
                if self._room[arc ^ 1] > 0 and (tail := self._heads[arc]) not in distance:
                    distance[tail] = distance[node] + 1
                    queue.append(tail)
        return distance

    def _path(
        self, terminal: str, distance: dict[str, int], untried: dict[str, list[int]]
    ) -> list[int]:
        """A shortest path with room, or none. Arcs that lead nowhere leave `untried`."""
        path: list[int] = []
        node = self._source
        while node != terminal:
            if not untried[node]:
                if not path:
                    break
                node = self._heads[path.pop() ^ 1]
                untried[node].pop()
                continue
            arc = untried[node][-1]
            if self._room[arc] > 0 and distance.get(self._heads[arc]) == distance[node] - 1:
                path.append(arc)
                node = self._heads[arc]
            else:
                untried[node].pop()
        return path
