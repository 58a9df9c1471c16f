"""Planning among the nodes that are up. Like the planner itself, this touches no socket or clock.

The planner needs a fixed set of links, and every message exactly once. An *attempt* gives it that:

1. The source sends a Survey down every connected link, and each node passes the first one on. Once
   all of a node's out-links have answered, it sends an Echo up the link that reached it first.
2. When the source has its Echoes, every node knows which of its own links take part. If all hold
   the source's plan and it covers those links, the attempt ends there. So a node that merely goes
   away, or restarts, changes no plan: delivery goes around it, and caches stay valid.
3. Otherwise Start goes down. A node passes it on once all its in-links have brought it, and runs
   the planner on its view, cut down to the links and terminals that take part.
4. With nodes off, the rest may not carry the topology's rate. The source then plans for less.

Whenever one of its links or its view changes, a node gives up its attempt and sends a Nudge to the
source, which begins another with a higher number. A node keeps its plan until it has a new one.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from _sketchcast_node.errors import ProtocolError
from _sketchcast_node.limits import MAX_TERMINALS
from _sketchcast_node.planning.planner import Planner
from _sketchcast_node.planning.signals import (
    Echo,
    Nudge,
    Outdated,
    Signal,
    Start,
    Survey,
    decode,
    encode,
)
from _sketchcast_node.planning.view import LocalView, Outcome

_PATIENCE_TICKS = 8  # for links that are down: nodes that start together should plan only once
_LONGEST_PAUSE_TICKS = 16  # between attempts, while each is cut short
_MOST_SHORTFALL = 0.005
_LEAST_SHARE = 1e-4  # of the topology's rate


class Outgoing(NamedTuple):
    peer: str
    attempt: int
    payload: bytes


@dataclass
class _Attempt:
    heads: list[str]
    awaited: set[str]  # the heads whose Echo is still to come
    found: Echo  # here and at the heads that have answered
    tails: list[str] = field(default_factory=list)  # the first gets the Echo
    started: set[str] = field(default_factory=set)  # the tails whose Start has come
    planner: Planner | None = None
    patience: int = _PATIENCE_TICKS


class Attempts:
    def __init__(self, view: LocalView, outcome: Outcome | None, first_number: int = 1) -> None:
        """`first_number` numbers the source's first attempt.

        If it is not above those of earlier runs, the nodes refuse it, which costs one more round.
        """
        self.outcome = outcome
        self.error: str | None = None  # why the last attempt failed here
        self._view, self._digest, self._first_number = view, view.digest, first_number
        self._number = 0  # the highest that this node has heard of
        self._surveyed = 0  # the highest whose survey has reached it
        self._attempt: _Attempt | None = None  # if there is one, it has the highest number
        self._is_stale = True  # something has changed since this node was last surveyed
        self._connected: set[str] = set()
        self._outbox: list[Outgoing] = []
        self._interruptions = self._pause = 0  # at the source
        self._share = 1.0  # at the source: how much of the rate to plan for

    @property
    def planner(self) -> Planner | None:
        """While one is running."""
        return self._attempt.planner if self._attempt else None

    @property
    def is_planned(self) -> bool:
        """Whether the plan is for the present view, and covers every out-link that is up."""
        if self.outcome is None or self.outcome.view != self._digest or self.planner:
            return False
        return set(self._heads()) <= {link.to for link in self.outcome.plan.links}

    def configure(self, view: LocalView) -> None:
        if view != self._view:
            self._view, self._digest = view, view.digest
            self._note_change()

    def connect(self, peer: str) -> None:
        self._connected.add(peer)
        if self._is_stale and peer in self._tails():
            self._send([peer], Nudge())
        self._note_change()

    def disconnect(self, peer: str) -> None:
        self._connected.discard(peer)
        self._outbox = [message for message in self._outbox if message.peer != peer]
        self._note_change()

    def tick(self) -> None:
        """Call this about four times a second."""
        if not self._view.is_source:
            return
        if self._is_stale:
            self._pause -= 1
            if self._pause < 0:
                self._interruptions += 1
                self._pause = min(self._interruptions // 3, _LONGEST_PAUSE_TICKS)
                number = max(self._number + 1, self._first_number)
                self._join(number, Survey(plan_id=self.outcome.id if self.outcome else None), [])
        elif (attempt := self._attempt) and not attempt.awaited and not attempt.planner:
            attempt.patience -= 1
            self._decide(attempt)

    def receive(self, peer: str, number: int, payload: bytes) -> None:
        attempt = self._attempt if number == self._number else None
        match message := decode(payload):
            case Nudge() if number >= self._number:
                self._is_stale &= number == self._number  # so that a higher number is passed on
                self._number = number
                self._note_change()
            case Outdated() if number > self._number:
                self._number, self._attempt = number, None
                self._is_stale |= self._view.is_source
                self._send(self._tails(), message)
            case Survey() if peer in self._tails():
                self._hear_survey(peer, number, message)
            case Echo() if attempt and peer in attempt.awaited:
                attempt.awaited.remove(peer)
                attempt.found = _merged(attempt.found, message)
                self._echo(attempt)
            case Start() if attempt and peer in attempt.tails and not attempt.planner:
                attempt.started.add(peer)
                if len(attempt.started) == len(attempt.tails):
                    self._start(attempt, message)
            case bytes() if attempt and attempt.planner:
                self._plan(attempt, attempt.planner, peer, message)

    def drain(self) -> list[Outgoing]:
        outbox, self._outbox = self._outbox, []
        return outbox

    def _tails(self) -> list[str]:
        return [link.peer for link in self._view.in_links if link.peer in self._connected]

    def _heads(self) -> list[str]:
        return [link.peer for link in self._view.out_links if link.peer in self._connected]

    def _send(self, peers: Iterable[str], signal: Signal) -> None:
        payload = encode(signal)
        self._outbox += [Outgoing(peer, self._number, payload) for peer in peers]

    def _note_change(self) -> None:
        self._attempt, self._share = None, 1.0
        if not self._is_stale:
            self._is_stale = True
            self._send(self._tails(), Nudge())

    def _hear_survey(self, tail: str, number: int, survey: Survey) -> None:
        attempt = self._attempt
        if number > self._number or (number == self._number and number > self._surveyed):
            self._join(number, survey, [tail])
        elif number < self._number:
            self._send([tail], Outdated())
        elif attempt and tail not in attempt.tails and not attempt.started:
            attempt.tails.append(tail)
            self._send([tail], Echo())
        else:
            self._note_change()

    def _join(self, number: int, survey: Survey, tails: list[str]) -> None:
        self._number = self._surveyed = number
        self._attempt, self._is_stale, self.error = None, False, None
        view, heads = self._view, self._heads()
        own = Echo(
            terminals=(view.name,) if view.name in view.terminals else (),
            lacks_links=len(heads) < len(view.out_links),
            needs_plan=not (self.outcome and self.outcome.id == survey.plan_id and self.is_planned),
        )
        self._attempt = _Attempt(heads, set(heads), own, tails)
        self._send(heads, survey)
        self._echo(self._attempt)

    def _echo(self, attempt: _Attempt) -> None:
        if attempt.awaited:
            return
        if attempt.tails:
            self._send(attempt.tails[:1], attempt.found)
        else:
            self._decide(attempt)

    def _decide(self, attempt: _Attempt) -> None:
        """At the source, once the survey is complete."""
        found = attempt.found
        terminals = tuple(name for name in self._view.terminals if name in found.terminals)
        if not (terminals and found.needs_plan):
            self._end()
        elif not found.lacks_links or attempt.patience <= 0:
            self._start(attempt, Start(terminals=terminals, share=self._share))

    def _start(self, attempt: _Attempt, start: Start) -> None:
        view = self._view
        part = {
            "terminals": start.terminals,
            "rate": view.rate * start.share,
            "in_links": tuple(link for link in view.in_links if link.peer in attempt.tails),
            "out_links": tuple(link for link in view.out_links if link.peer in attempt.heads),
        }
        attempt.planner = Planner(view.model_copy(update=part))
        self._send(attempt.heads, start)
        self._queue(attempt.planner.start())

    def _plan(self, attempt: _Attempt, planner: Planner, peer: str, payload: bytes) -> None:
        try:
            self._queue(planner.receive(peer, payload))
        except ProtocolError as error:
            # The same views would fail in the same way, so only a change leads to a new attempt.
            self.error = str(error)
            self._end()
        if planner.plan:
            trace = tuple(planner.trace)
            self.outcome = Outcome(
                id=self._number, view=self._digest, plan=planner.plan, trace=trace
            )
            self._end()
        elif attempt.found.lacks_links and planner.shortfall > _MOST_SHORTFALL:
            share = self._share * max(0.25, 0.8 * (1 - planner.shortfall))
            if share > _LEAST_SHARE:
                self._attempt, self._share, self._is_stale = None, share, True

    def _queue(self, messages: list[tuple[str, bytes]]) -> None:
        self._outbox += [Outgoing(peer, self._number, encode(data)) for peer, data in messages]

    def _end(self) -> None:
        self._attempt, self._interruptions, self._pause = None, 0, 0


def _merged(one: Echo, other: Echo) -> Echo:
    return Echo(
        terminals=(*one.terminals, *other.terminals)[:MAX_TERMINALS],
        lacks_links=one.lacks_links or other.lacks_links,
        needs_plan=one.needs_plan or other.needs_plan,
    )
