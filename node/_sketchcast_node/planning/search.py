"""The source's part: from each audit's totals, it decides what all nodes do next.

    relax -> draw -> settle -> keep -> polish -> finish
      ^                 |
      +------ vary -----+

It sees sums only, and never a node's links, rates or κ.
"""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from _sketchcast_node.planning.audit import AUDIT_EVERY, Rounded, Totals, read_report
from _sketchcast_node.planning.caching import FIRST_FLIP
from _sketchcast_node.planning.costs import TINY, Array
from _sketchcast_node.planning.messages import Draw, Finish, Keep, Order, Vary
from _sketchcast_node.planning.stripes import STRIPE_COUNTS, choose_stripe_count
from _sketchcast_node.planning.tuning import Tuning
from _sketchcast_node.planning.view import LocalView, Method

_ROUGH = 2e-3  # the relative error to which starts are compared
_WORTHWHILE = 5e-4  # the least relative gain that counts as an improvement
_FINE = 2e-5  # the relative error at which polishing stops
_GOOD_ENOUGH = 1e-3  # the error with which a plan still counts as converged when time is up
_MOST_OVERFLOW = 2e-5  # the share of B by which a converged plan's rates may fall short
_LEAST_RELAX = 20  # iterations that the flows get to answer a new κ, and κ to answer them
_MOST_POINTS = 300


@dataclass(frozen=True)
class Schedule:
    """The most iterations of each phase, and the most rounds of variation."""

    relax: int
    settle: int
    polish: int
    variations: int


SCHEDULES: dict[Method, Schedule] = {
    "proximal": Schedule(relax=50, settle=150, polish=3000, variations=10),
    "paper": Schedule(relax=400, settle=400, polish=3000, variations=0),
}

_Phase = Generator[Order | None, None, None]


def count_starts(choices: int, terminals: int) -> int:
    """Enough to flip every choice at once, as far as the messages stay small."""
    return min(8 + 4 * choices, 32, max(8, 512 // terminals)) if choices else 1


class Search:
    def __init__(self, view: LocalView, starts: int, choices: int, price_guess: float) -> None:
        self.tuning = Tuning(price_guess, starts)
        self.trace: list[tuple[int, float]] = []
        # The share of B, summed over the terminals, that did not fit when the flows first settled.
        self.shortfall: float | None = None
        self._method = view.method
        self._schedule = SCHEDULES[view.method]
        self._terminals = len(view.terminals)
        self._starts = starts
        self._choices = choices
        self._age = 0  # iterations since the last order
        self._trace_every = AUDIT_EVERY
        self._totals: Totals
        self._rounded: Rounded
        self._orders = self._run()

    def decide(self, iteration: int, report: Array) -> Order | None:
        self._totals, self._rounded = read_report(report)
        self._age += AUDIT_EVERY
        self.tuning.update(self._totals, self._age)
        cost = float(self._totals.cost[self._estimates().argmin()])
        order = next(self._orders)
        if order is not None:
            self._age = 0
        if iteration % self._trace_every == 0 or isinstance(order, Finish):
            self.trace.append((iteration, cost))
        if len(self.trace) > _MOST_POINTS and not isinstance(order, Finish):
            self._trace_every *= 2
            self.trace = [point for point in self.trace if point[0] % self._trace_every == 0]
        return order

    def _run(self) -> _Phase:
        """Each yield answers one audit."""
        yield from self._relax()
        yield from self._settle()
        self.shortfall = float(self._totals.overflow.min())
        best = int(self._estimates().argmin())
        better: tuple[int, ...] = ()
        flips = self._starts - FIRST_FLIP
        untried = self._choices
        for turn in range(self._schedule.variations):
            if untried <= 0:
                break
            self.tuning.select([best] * self._starts)
            yield Vary(best=best, better=better, first_flip=turn * flips % self._choices)
            yield from self._relax()
            yield from self._settle()
            estimates = self._estimates()
            better = tuple(np.flatnonzero(estimates < estimates[0] * (1 - _WORTHWHILE)).tolist())
            best = int(estimates.argmin()) if better else 0
            untried = self._choices if better else untried - flips
        self.tuning.select([best])
        yield Keep(best=best)
        while not self._is_within(_FINE) and self._age < self._schedule.polish:
            if self._age >= self._schedule.settle and self._is_within(10 * _FINE):
                break
            yield None
        yield self._finish()

    def _relax(self) -> _Phase:
        least = _LEAST_RELAX if self._choices else 0
        while self._age < self._schedule.relax and (
            self._age < least or self._totals.kappa_travel.max() > 1e-6
        ):
            yield None
        yield Draw()

    def _settle(self) -> _Phase:
        """Wait until no start can turn out much cheaper than the one that now looks best."""
        while self._age < self._schedule.settle:
            best = self._estimates().min()
            beaten = self._totals.bound >= best * (1 - _ROUGH)
            if (beaten | (self._errors() <= _ROUGH)).all():
                return
            yield None

    def _estimates(self) -> Array:
        """Each start's cost, with the flow that did not fit charged at twice its price."""
        totals = self._totals
        penalty = 2 * self._terminals * np.abs(totals.price) * totals.overflow
        estimates: Array = np.maximum(totals.cost + penalty, totals.bound)
        return estimates

    def _errors(self) -> Array:
        """The duality gap. The ℓ^n norm does not close it, so `paper` waits for rest instead."""
        if self._method == "paper":
            return self._totals.residual
        estimates = self._estimates()
        return (estimates - np.maximum(self._totals.bound, 0)) / (estimates + TINY)

    def _is_within(self, error: float) -> bool:
        return bool(self._errors()[0] <= error and self._totals.overflow[0] <= _MOST_OVERFLOW)

    def _finish(self) -> Finish:
        cost, rounded = float(self._totals.cost[0]), self._rounded
        index = choose_stripe_count(cost, rounded.cost, rounded.overload)
        return Finish(
            g=STRIPE_COUNTS[index],
            cost=cost,
            rounded_cost=None if rounded.saturated[index] else float(rounded.cost[index]),
            converged=self._is_within(_GOOD_ENOUGH),
        )
