"""What the iteration has reached: a feasible plan, its cost, and a bound on the best cost.

The flows of an iteration obey conservation only in the limit. An audit therefore sends exactly B
from the source to each terminal, and lets every node split what arrives as its own flows do.
"""

from typing import NamedTuple

import numpy as np

from _sketchcast_node.planning.costs import TINY, Array
from _sketchcast_node.planning.rule import StepRule
from _sketchcast_node.planning.stripes import STRIPE_COUNTS, round_to_stripes

AUDIT_EVERY = 5  # iterations


class Totals(NamedTuple):
    """Sums over the nodes, with an entry per start."""

    cost: Array  # Ψ at the audited rates
    bound: Array  # no flows cost less with this κ
    overflow: Array  # what the audit routed beyond the links' limits
    price: Array  # the mean difference in price between the source and a terminal
    flow_travel: Array  # squared distances since the last audit, in the method's own norm
    price_travel: Array
    kappa_travel: Array
    residual: Array  # how far the flows moved, and how far they are from the audited ones


class Rounded(NamedTuple):
    """Sums over the nodes for the first start, with an entry per value of g."""

    cost: Array
    overload: Array  # what the stripes need beyond the links' capacities
    saturated: Array  # the number of M/M/1 links that they fill


_ROUNDED_SIZE = len(Rounded._fields) * len(STRIPE_COUNTS)


def report_size(starts: int) -> int:
    return len(Totals._fields) * starts + _ROUNDED_SIZE


def read_report(report: Array) -> tuple[Totals, Rounded]:
    totals = report[:-_ROUNDED_SIZE].reshape(len(Totals._fields), -1)
    return Totals(*totals), Rounded(*report[-_ROUNDED_SIZE:].reshape(len(Rounded._fields), -1))


class Audit:
    """One node's part in the audits."""

    def __init__(self, rule: StepRule, links: int) -> None:
        self._rule = rule
        self._links = links
        room = rule.leads_to * rule.costs.outbound.capacity[..., None]
        self._spread = room / (room.sum(axis=0) + TINY)  # for what arrives where no flow leaves
        self.routed: Array = np.zeros_like(rule.flow)
        self.mark()

    def mark(self) -> None:
        """Remember the variables. The next report says how far they have moved, their *travel*."""
        rule = self._rule
        self._marked = rule.flow, rule.head_price - rule.price, rule.kappa

    def route(self, arrived: Array) -> Array:
        flow = self._rule.flow
        leaving = flow.sum(axis=0)
        split: Array = np.where(leaving > 1e-12, flow / (leaving + TINY), self._spread)
        self.routed = split * np.maximum(arrived + self._rule.supply, 0)
        return self.routed

    def rates(self) -> Array:
        """The audited σ. An M/M/1 link keeps half of the room that the iteration leaves it."""
        links = self._rule.costs.outbound
        halfway = (self._rule.sigma + links.limit) / 2
        return np.minimum(self._load(), np.where(links.queue > 0, halfway, links.limit))

    def stripes(self, g: int | Array) -> Array:
        return round_to_stripes(self._load(), g, self._links)

    def report(self) -> Array:
        """This node's terms of the `Totals` and of `Rounded`, in one row."""
        rule, rates = self._rule, self.rates()
        flow, rise, kappa = self._marked
        self.mark()
        moved, repriced = rule.flow - flow, (self._marked[1] - rise) * rule.leads_to
        totals = Totals(
            cost=rule.costs.share(rates, rule.kappa, rule.head_kappa),
            bound=self._bound(),
            overflow=(self._load() - rates).sum(axis=0),
            price=-(rule.price * rule.supply).mean(axis=-1),
            flow_travel=((moved**2).sum(axis=-1) / rule.step).sum(axis=0),
            price_travel=((repriced**2).sum(axis=-1) * rule.step).sum(axis=0),
            kappa_travel=np.abs(rule.kappa - kappa),
            residual=(np.abs(moved) + np.abs(self.routed - rule.flow)).max(axis=-1).sum(axis=0),
        )
        # Rounding matters only once a single start is left.
        rounded = self._rounded() if len(kappa) == 1 else [np.zeros(_ROUNDED_SIZE)]
        return np.concatenate([*totals, *rounded])

    def _load(self) -> Array:
        load: Array = self.routed.max(axis=-1)
        return load

    def _bound(self) -> Array:
        """The Lagrangian dual at the current prices, with the cache cost replaced by a tangent."""
        rule, costs = self._rule, self._rule.costs
        slope = costs.storage_slope(rule.sigma, rule.kappa)
        cache = costs.later_rounds * rule.kappa * costs.round_with_cache(rule.sigma)
        income = (np.maximum(rule.head_price - rule.price, 0) * rule.leads_to).sum(axis=-1)
        exposure = costs.exposure(rule.head_kappa)
        profit = exposure * costs.outbound.most_profit((income - slope) / exposure)
        bound: Array = cache - (slope * rule.sigma + profit).sum(axis=0) - rule.price @ rule.supply
        return bound

    def _rounded(self) -> Rounded:
        rule, links = self._rule, self._rule.costs.outbound
        counts = np.array(STRIPE_COUNTS, float)
        rates = self.stripes(counts) / counts
        saturated = links.saturated(rates)
        cost = rule.costs.share(np.where(saturated, 0, rates), rule.kappa, rule.head_kappa)
        overload = np.maximum(rates - links.capacity, 0) + 1e-9 * saturated
        return Rounded(cost, overload.sum(axis=0), saturated.sum(axis=0))
