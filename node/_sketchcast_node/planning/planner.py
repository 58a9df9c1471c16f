"""One node's planner, as a state machine without sockets or clocks.

An iteration is two sweeps over the acyclic network. Downstream, a node waits for all of its
in-neighbours, steps its flows and tells its out-neighbours. Upstream, it waits for all of its
out-neighbours, steps its prices and κ and tells its in-neighbours. So a link carries one message
each way, and their order of arrival changes nothing. Iteration 0 is an upstream sweep of greetings.

A node's first in-link joins it to a spanning tree. Audits are summed up that tree, and the source's
answer goes out with the next downstream sweep.
"""

from collections.abc import Sequence

import numpy as np
from pydantic import ValidationError

from _sketchcast_node.errors import ProtocolError
from _sketchcast_node.planning.audit import AUDIT_EVERY, report_size
from _sketchcast_node.planning.costs import Array, NodeCosts
from _sketchcast_node.planning.messages import (
    Begin,
    Draw,
    Finish,
    Hello,
    Keep,
    Message,
    Order,
    Vary,
    decode,
    encode,
    pack,
    read_hello,
    read_order,
)
from _sketchcast_node.planning.search import Search, count_starts
from _sketchcast_node.planning.share import Share, is_choice
from _sketchcast_node.planning.tuning import TUNING_ROWS
from _sketchcast_node.planning.view import LocalView, NodePlan

Outbox = list[tuple[str, bytes]]

_NO_PATH = -1.0
# The orders that may follow each order.
_NEXT: dict[type, tuple[type, ...]] = {
    type(None): (Begin,),
    Begin: (Draw,),
    Draw: (Vary, Keep),
    Vary: (Draw,),
    Keep: (Finish,),
}


class Planner:
    """`start` and `receive` return the (neighbour, payload) pairs to send.

    `seeds` is for the experiments: every node gets the same list, and runs one start per seed.
    """

    def __init__(self, view: LocalView, seeds: Sequence[int] = ()) -> None:
        self.view = view
        self.plan: NodePlan | None = None
        self.iteration = 0
        self.relaxed_kappa: list[float] | None = None  # of each random start, once it is known
        self.share: Share | None = None  # from iteration 1 on
        self._seeds = seeds
        self._costs = NodeCosts(view)
        self._tails = [link.peer for link in view.in_links]
        self._heads = [link.peer for link in view.out_links]
        self._search: Search | None = None  # at the source

        self._descending = False  # whether the in-neighbours are to speak, or the out-neighbours
        self._awaited = set(self._heads)
        self._heard: dict[str, Array] = {}  # in this sweep
        self._hellos: dict[str, Hello] = {}
        self._leads_to: Array = np.zeros((len(self._heads), len(view.terminals)))
        self._order: Order | None = None  # of this sweep, as the parent in the tree gave it
        self._last_order: Order | None = None
        self._starts = 0

    @property
    def trace(self) -> list[tuple[int, float]]:
        """The network's cost by iteration. Only the source knows it."""
        return self._search.trace if self._search else []

    @property
    def shortfall(self) -> float:
        """At the source, from an early point on: how much of B seems not to fit the links."""
        return (self._search and self._search.shortfall) or 0.0

    def start(self) -> Outbox:
        return [] if self._heads else self._greet()

    def receive(self, sender: str, payload: bytes) -> Outbox:
        """Raises ProtocolError, after which all nodes must start afresh."""
        if self.plan is not None:
            return []
        try:
            self._accept(sender, decode(payload))
            if self._awaited:
                return []
            with np.errstate(all="raise", under="ignore"):
                return self._advance()
        except ProtocolError as error:
            raise ProtocolError(f"bad planning message from {sender}: {error}") from None
        except (FloatingPointError, ValidationError):
            raise ProtocolError(
                f"planning left the range of numbers at {self.view.name}; "
                "bring the network's capacities and weights closer together"
            ) from None

    def _accept(self, sender: str, message: Message) -> None:
        if sender not in self._awaited or message.iteration != self.iteration + self._descending:
            raise ProtocolError("it is out of order")
        terminals = len(self.view.terminals)
        if self._descending:
            size = self._accept_order(read_order(message.note), sender)
        elif self.iteration == 0:
            self._hellos[sender], size = read_hello(message.note), terminals
        elif message.note is not None:
            raise ProtocolError("it has a note where none belongs")
        else:
            size = self._starts * (terminals + 1)
            if _is_audited(self.iteration) and self._hellos[sender].is_child:
                size += report_size(self._starts)
        if len(message.numbers) != size:
            raise ProtocolError(f"it holds {len(message.numbers)} numbers instead of {size}")
        self._heard[sender] = message.numbers
        self._awaited.remove(sender)

    def _accept_order(self, order: Order | None, sender: str) -> int:
        """Returns how many numbers must come with the order."""
        if order is not None or self.iteration == 0:
            if not (_is_audited(self.iteration) and type(order) in _NEXT[type(self._last_order)]):
                raise ProtocolError("its order is out of turn")
            named = (*order.better, order.best) if isinstance(order, Vary) else ()
            if max((order.best,) if isinstance(order, Keep) else named, default=-1) >= self._starts:
                raise ProtocolError("it names a start that does not exist")
        if self._heard and _in_common(order) != _in_common(self._order):
            raise ProtocolError("its order differs from another neighbour's")
        if not self._heard or sender == self._tails[0]:
            self._order = order
        if isinstance(order, Finish):
            return 0
        tuning = TUNING_ROWS if _is_audited(self.iteration) else 0
        return self._starts_after(order) * (self._columns(self.iteration + 1) + tuning)

    def _advance(self) -> Outbox:
        """All whom this sweep waited for have spoken."""
        if not self._descending:
            return self._ascend() if self.iteration else self._greet()
        starts = self._starts_after(self._order)
        size = starts * self._columns(self.iteration + 1)
        if isinstance(self._order, Finish):
            return self._finish(self._order)
        heard = np.array([self._heard[tail][:size] for tail in self._tails])
        tuning = self._heard[self._tails[0]][size:].reshape(-1, starts)
        return self._descend(heard.reshape(len(heard), starts, -1), self._order, tuning)

    def _greet(self) -> Outbox:
        """Tell upstream which terminals lie beyond, and roughly at what price."""
        view, links = self.view, self._costs.outbound
        beyond = np.array([self._heard[head] for head in self._heads]).reshape(self._leads_to.shape)
        self._leads_to = (beyond >= 0).astype(np.float64)
        hop = links.slope(np.minimum(links.capacity, 1) / 2)
        paths = np.where(beyond >= 0, beyond + hop, np.inf).min(axis=0, initial=np.inf)
        paths[[name == view.name for name in view.terminals]] = 0
        paths[np.isinf(paths)] = _NO_PATH

        children = [hello for hello in self._hellos.values() if hello.is_child]
        count = len(self._heads) + sum(child.links for child in children)
        choices = is_choice(view, self._costs, self._leads_to) + sum(c.choices for c in children)
        slopes = [*hop[:, 0].tolist(), *(child.least_slope for child in children)]
        least = min(filter(None, slopes), default=0)
        hello = Hello(is_child=True, links=count, choices=choices, least_slope=least)
        if view.is_source:
            return self._begin(hello, paths)
        self._wait_for(self._tails, descending=True)
        other = Hello(is_child=False, links=0, choices=0, least_slope=0)
        return [
            (tail, encode(0, other if i else hello, pack(paths)))
            for i, tail in enumerate(self._tails)
        ]

    def _begin(self, network: Hello, paths: Array) -> Outbox:
        starts = len(self._seeds) or count_starts(network.choices, len(paths))
        path = float(np.abs(paths).mean()) or network.least_slope or 1.0
        guess = path * (self.view.rounds / len(paths)) ** 0.5
        self._search = Search(self.view, starts, network.choices, guess)
        order = Begin(starts=starts, links=network.links, choices=network.choices, first_choice=0)
        return self._lead(order)

    def _lead(self, order: Order | None) -> Outbox:
        """Open an iteration at the source."""
        assert self._search is not None
        if isinstance(order, Finish):
            return self._finish(order)
        starts = self._starts_after(order)
        tuning = self._search.tuning.table()[: TUNING_ROWS * _is_audited(self.iteration)]
        return self._descend(
            np.zeros((0, starts, self._columns(self.iteration + 1))), order, tuning
        )

    def _descend(self, heard: Array, order: Order | None, tuning: Array) -> Outbox:
        assert not isinstance(order, Finish)
        self.iteration += 1
        self._starts = self._starts_after(order)
        self._last_order = order or self._last_order
        if isinstance(order, Begin):
            self.share = Share(self.view, self._costs, self._leads_to, order, self._seeds)
        assert self.share is not None
        if isinstance(order, Draw) and self.relaxed_kappa is None:
            self.relaxed_kappa = self.share.rule.kappa.tolist()
        if isinstance(order, Draw | Vary | Keep):
            self.share.obey(order)
        if len(tuning):
            self.share.rule.tune(*tuning)
        rows = self.share.descend(heard, _is_audited(self.iteration))
        self._wait_for(self._heads, descending=False)
        if not self._heads:
            return self._ascend()
        orders = self._numbered(order) if isinstance(order, Begin) else [order] * len(rows)
        return [
            (head, encode(self.iteration, orders[i], pack(rows[i], tuning)))
            for i, head in enumerate(self._heads)
        ]

    def _numbered(self, order: Begin) -> Sequence[Order | None]:
        """Deal the numbers of the choices to this node and then to its children's subtrees."""
        first = order.first_choice + is_choice(self.view, self._costs, self._leads_to)
        orders = []
        for head in self._heads:
            orders.append(order.model_copy(update={"first_choice": first}))
            first += self._hellos[head].choices
        return orders

    def _ascend(self) -> Outbox:
        assert self.share is not None
        shape = (len(self._heads), self._starts, len(self.view.terminals) + 1)
        size = shape[1] * shape[2]
        heard = [self._heard[head] for head in self._heads]
        rows = self.share.ascend(np.array([numbers[:size] for numbers in heard]).reshape(shape))
        report = np.zeros(0)
        if _is_audited(self.iteration):
            below = [numbers[size:] for numbers in heard if len(numbers) > size]
            report = sum(below, self.share.audit.report())
        if self._search is not None:
            return self._lead(self._search.decide(self.iteration, report) if len(report) else None)
        self._wait_for(self._tails, descending=True)
        parent, *others = self._tails
        outbox = [(parent, encode(self.iteration, None, pack(rows, report)))]
        if others:
            payload = encode(self.iteration, None, pack(rows))
            outbox += [(tail, payload) for tail in others]
        return outbox

    def _finish(self, order: Finish) -> Outbox:
        assert self.share is not None
        self.plan = self.share.plan(order, self.iteration)
        return [(head, encode(self.iteration + 1, order, b"")) for head in self._heads]

    def _wait_for(self, neighbours: list[str], descending: bool) -> None:
        self._awaited, self._descending, self._heard = set(neighbours), descending, {}

    def _starts_after(self, order: Order | None) -> int:
        if isinstance(order, Begin):
            return order.starts
        return 1 if isinstance(order, Keep) else self._starts

    def _columns(self, iteration: int) -> int:
        """The length of a downstream row."""
        return len(self.view.terminals) * (1 + _is_audited(iteration)) + 2


def _is_audited(iteration: int) -> bool:
    return iteration % AUDIT_EVERY == 0


def _in_common(order: Order | None) -> Order | None:
    """The part of an order that is the same for all nodes."""
    return order.model_copy(update={"first_choice": 0}) if isinstance(order, Begin) else order
