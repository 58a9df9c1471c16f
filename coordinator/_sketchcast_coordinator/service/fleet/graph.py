"""Who feeds whom in a fleet. Pure: it knows names, and nothing of sockets or time.

A node's *tails* feed it, and it feeds its *heads*. A *relay* may have heads, and a *leaf* may not.
Relays stand in levels below the source: 3 on the first, and four times as many on each next one.

These hold after every call:

- Every level but the last is full, so the depth is logarithmic.
- A relay's tails stand on higher levels than it does, so there is no cycle.
- A node has two tails, or else the source alone. The first level has the source alone.

A tail's *load* is what it sends, in halves of a version: two tails of one head send half each.
Its *excess* is the load beyond its fan-out, the number of whole versions that it should send.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable

SOURCE_FAN_OUT = 3
RELAY_FAN_OUT = 4
MOST_CHANGED = 10  # the nodes whose links a join may change
_MOST_AVOIDED = 2  # a node that cannot reach this many relays gets the source as one of its tails


class Graph:
    def __init__(self, source: str) -> None:
        self.source = source
        self.tails: dict[str, tuple[str, ...]] = {source: ()}
        self.heads: dict[str, dict[str, None]] = {source: {}}  # of the source and the relays
        self._levels: list[list[str]] = [[source]]
        self._level = {source: 0}
        self._load: Counter[str] = Counter()
        self._relay_load: Counter[str] = Counter()  # the part that goes to relays, and so stays
        self._avoided: defaultdict[str, set[str]] = defaultdict(set)  # tails, by head
        self._changed: set[str] = set()
        self._is_even = True  # no move of a leaf would help

    def __contains__(self, node: str) -> bool:
        return node in self.tails

    def is_relay(self, node: str) -> bool:
        return node in self._level and node != self.source

    def take_changed(self) -> set[str]:
        """The nodes whose links, or shares on them, have changed since the last call."""
        changed, self._changed = self._changed, set()
        return changed

    def join(self, node: str, *, relays: bool) -> None:
        earlier, self._changed = self._changed, {node}
        self.tails[node] = ()
        if relays:
            last = len(self._levels) - 1
            if len(self._levels[last]) == _width(last):
                self._levels.append([])
            self.heads[node] = {}
            self._level[node] = len(self._levels) - 1
            self._levels[-1].append(node)
        self._feed(node)
        # A move touches a leaf, the tail that it leaves and the one that it gets.
        while len(self._changed) + 3 <= MOST_CHANGED and self._move_one_leaf():
            pass
        self._changed |= earlier

    def leave(self, node: str) -> None:
        """A relay's place goes to one from the last level, and its heads get another tail."""
        self._set_tails(node, ())
        orphans = list(self.heads.get(node, ()))
        for head in orphans:
            self._drop_tail(head, node)
        del self.tails[node]
        if (level := self._level.pop(node, None)) is not None:
            del self.heads[node]
            self._levels[level].remove(node)
            if level < len(self._levels) - 1:
                successor = self._levels[-1].pop(0)  # it has been up the longest
                self._levels[level].append(successor)
                self._level[successor] = level
                self._feed(successor, afresh=True)
            if not self._levels[-1]:
                self._levels.pop()
        for head in orphans:
            self._feed(head)

    def avoid(self, tail: str, head: str) -> None:
        """`head` cannot use the relay `tail`, and gets another."""
        self._avoided[head].add(tail)
        if tail in self.tails.get(head, ()):
            self._drop_tail(head, tail)
            self._feed(head)

    def allow(self, tail: str, head: str) -> None:
        """Undo `avoid`."""
        self._avoided[head].discard(tail)
        self._is_even = False
        if self.is_relay(head) and self.source in self.tails[head] and self._level[head] > 1:
            self._drop_tail(head, self.source)
            self._feed(head)

    def even_out(self, moves: int) -> None:
        """Move up to this many leaves away from tails that carry more than their share."""
        for _ in range(moves):
            if not self._move_one_leaf():
                return

    def _feed(self, node: str, *, afresh: bool = False) -> None:
        """Give a node the tails that it lacks."""
        tails = [] if afresh else list(self.tails[node])
        if self._needs_source(node) and self.source not in tails:
            tails = [*tails[:1], self.source]
        while len(tails) < 2 and (best := self._best_tail(node, tails)):
            tails.append(best)
        self._set_tails(node, tuple(tails))

    def _needs_source(self, node: str) -> bool:
        return len(self._avoided.get(node, ())) >= _MOST_AVOIDED

    def _best_tail(self, node: str, taken: Iterable[str]) -> str | None:
        barred = {*taken, *self._avoided.get(node, ())}
        if node not in self._level:
            return min(
                (tail for tail in self._level if tail not in barred),
                key=lambda tail: (max(self._excess(tail), -1), self._level[tail], self._load[tail]),
                default=None,
            )
        for level in reversed(self._levels[: self._level[node]]):
            if free := [tail for tail in level if tail not in barred]:
                return min(free, key=lambda tail: (self._relay_load[tail], self._load[tail]))
        return None

    def _move_one_leaf(self) -> bool:
        if self._is_even:
            return False
        for leaf in self.heads[self.source] if len(self._levels) > 1 else ():
            is_lone = leaf not in self._level and len(self.tails[leaf]) == 1
            if is_lone and (second := self._best_tail(leaf, self.tails[leaf])):
                self._set_tails(leaf, (self.source, second))
                return True
        # A move helps only if the new tail ends up with less excess than the old one had.
        least = max(0, min(map(self._excess, self._level)) + 1)
        crowded = [tail for tail in self._level if self._excess(tail) > least]
        for tail in sorted(crowded, key=self._excess, reverse=True):
            for leaf in self.heads[tail]:
                if leaf in self._level or (tail == self.source and self._needs_source(leaf)):
                    continue
                best = self._best_tail(leaf, self.tails[leaf])
                if best and self._excess(best) + 1 < self._excess(tail):
                    kept = (other for other in self.tails[leaf] if other != tail)
                    self._set_tails(leaf, (*kept, best))
                    return True
        self._is_even = True
        return False

    def _excess(self, tail: str) -> int:
        return self._load[tail] - 2 * (SOURCE_FAN_OUT if tail == self.source else RELAY_FAN_OUT)

    def _drop_tail(self, node: str, tail: str) -> None:
        self._set_tails(node, tuple(other for other in self.tails[node] if other != tail))

    def _set_tails(self, node: str, tails: tuple[str, ...]) -> None:
        old = self.tails[node]
        if tails == old:
            return
        for group, sign in ((old, -1), (tails, 1)):
            for tail in group:
                self._load[tail] += sign * 2 // len(group)
                self._relay_load[tail] += sign * 2 // len(group) * (node in self._level)
        for tail in set(old) - set(tails):
            del self.heads[tail][node]
        for tail in tails:
            self.heads[tail][node] = None
        self.tails[node] = tails
        touched = {*old, *tails} if len(old) != len(tails) else set(old) ^ set(tails)
        self._changed |= {node, *touched}
        self._is_even = False


def _width(level: int) -> int:
    width: int = SOURCE_FAN_OUT * RELAY_FAN_OUT ** (level - 1) if level else 1
    return width
