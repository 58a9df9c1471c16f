"""Planning across crashes. Like the planner itself, this touches no socket.

The planner needs every message exactly once. So when a link that it has used comes back, the
node starts a new attempt with a higher number, and every node that hears of it joins. Planning is
deterministic, so a node that had finished arrives at the plan that it already has.
"""

from collections import defaultdict

from _sketchcast_node.planning.planner import Planner
from _sketchcast_node.planning.view import LocalView
from _sketchcast_node.protocol.messages import Step


class Attempts:
    def __init__(self, view: LocalView, *, has_plan: bool) -> None:
        self._view = view
        self._number = -1
        self.planner: Planner | None = None
        self._connected: set[str] = set()
        self._used: set[str] = set()  # the neighbours with which this attempt has spoken
        self._spoken: set[str] = set()  # the same, over their present connections
        self._waiting: defaultdict[str, list[Step]] = defaultdict(list)
        if not has_plan:
            self._begin(0)

    @property
    def is_running(self) -> bool:
        return self.planner is not None and self.planner.plan is None

    def connect(self, peer: str) -> None:
        self._connected.add(peer)
        if peer in self._used:
            self._waiting.pop(peer, None)
            if self.is_running:
                self._begin(self._number + 1)

    def disconnect(self, peer: str) -> None:
        self._connected.discard(peer)
        self._spoken.discard(peer)

    def receive(self, peer: str, step: Step) -> None:
        if step.attempt > self._number:
            self._begin(step.attempt)
        elif not self.is_running and peer not in self._spoken:
            self._begin(self._number + 1)  # the neighbour has lost its plan
        if self.planner and self.is_running and step.attempt == self._number:
            self._note_use(peer)
            if step.payload:
                self._queue(self.planner.receive(peer, bytes(step.payload)))

    def drain(self) -> list[tuple[str, Step]]:
        peers = [peer for peer in self._waiting if peer in self._connected]
        for peer in peers:
            self._note_use(peer)
        return [(peer, step) for peer in peers for step in self._waiting.pop(peer)]

    def _begin(self, number: int) -> None:
        self._number, self.planner = number, Planner(self._view)
        self._used, self._spoken = set(), set()
        self._waiting.clear()
        # An empty step tells of the attempt, also where the planner has nothing to say yet.
        self._queue([(link.peer, b"") for link in (*self._view.in_links, *self._view.out_links)])
        self._queue(self.planner.start())

    def _queue(self, messages: list[tuple[str, bytes]]) -> None:
        for peer, payload in messages:
            self._waiting[peer].append(Step(self._number, payload))

    def _note_use(self, peer: str) -> None:
        self._used.add(peer)
        self._spoken.add(peer)
