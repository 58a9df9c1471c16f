"""One node's costs. Rates are shares of B here, so that the unit of the capacities drops out."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from _sketchcast_node.planning.view import LinkView, LocalView

Array = NDArray[np.float64]

TINY = 1e-100  # keeps a quotient finite where both of its sides may be zero
_HEADROOM = 1e-9  # the share of every capacity that no plan uses
_ROOMY = 1e5  # from this capacity on, two terms of its series give an M/M/1 cost to ten digits


class LinkCosts:
    """The paper's f_ij for several links: queue·σ/(capacity - σ) + linear·σ + square·σ².

    Rates have a row per link and a column per start.
    """

    def __init__(self, links: Sequence[LinkView], rate: float) -> None:
        table = np.array([_coefficients(link, rate) for link in links]).reshape(-1, 4, 1)
        self.capacity: Array = table[:, 0]
        self.queue: Array = table[:, 1]
        self.linear: Array = table[:, 2]
        self.square: Array = table[:, 3]
        self.limit: Array = self.capacity * (1 - _HEADROOM)

    def value(self, sigma: Array) -> Array:
        """Past its capacity, a link without a queue still has a cost. See `saturated`."""
        room = np.maximum(self.capacity - sigma, TINY)
        return sigma * (self.queue / room + self.linear + self.square * sigma)

    def slope(self, sigma: Array) -> Array:
        queueing = self.queue * self.capacity / (self.capacity - sigma) ** 2
        return queueing + self.linear + 2 * self.square * sigma

    def curvature(self, sigma: Array) -> Array:
        return 2 * (self.queue * self.capacity / (self.capacity - sigma) ** 3 + self.square)

    def saturated(self, sigma: Array) -> NDArray[np.bool_]:
        """Where the cost is infinite."""
        return (self.queue > 0) & (sigma >= self.limit)

    def most_profit(self, price: Array) -> Array:
        """The largest value of price·σ - f(σ) on a link that carries at most B."""
        margin = np.maximum(price - self.linear, 0)
        queued = self.capacity - np.sqrt(self.queue * self.capacity / (margin + TINY))
        best = np.where(self.queue > 0, queued, margin / (2 * self.square + TINY))
        sigma: Array = np.clip(best, 0, np.minimum(self.limit, 1))
        return price * sigma - self.value(sigma)


class NodeCosts:
    """The terms of Ψ* that one node can compute."""

    def __init__(self, view: LocalView) -> None:
        self.later_rounds = view.rounds - 1
        self.inbound = LinkCosts(view.in_links, view.rate)
        self.outbound = LinkCosts(view.out_links, view.rate)
        sketch = np.full((1, 1), 2 * view.change)
        # A sketch that fills an M/M/1 in-link would make Ψ* infinite.
        self.may_cache = view.has_storage and not self.inbound.saturated(sketch).any()
        self.sketches = float(self.inbound.value(sketch).sum()) if self.may_cache else 0.0
        kind, weight = view.cache_cost.kind, view.cache_cost.weight
        self.linear = _tidy(weight * view.rate) if kind == "linear" else 0.0
        self.square = _tidy(weight * view.rate * view.rate) if kind == "quadratic" else 0.0

    def exposure(self, head_kappa: Array) -> Array:
        """In how many of the M rounds a link is expected to carry whole stripes."""
        return 1 + self.later_rounds * (1 - head_kappa)

    def round_without_cache(self, in_sigma: Array) -> Array:
        cost: Array = self.inbound.value(in_sigma).sum(axis=0)
        return cost

    def round_with_cache(self, sigma: Array) -> Array:
        stored: Array = sigma.sum(axis=0)
        return stored * (self.linear + self.square * stored) + self.sketches

    def storage_slope(self, sigma: Array, kappa: Array) -> Array:
        """What a little more on any out-link adds to the cost of the cache, over all rounds."""
        stored: Array = sigma.sum(axis=0)
        return self.later_rounds * kappa * (self.linear + 2 * self.square * stored)

    def storage_curvature(self, kappa: Array) -> Array:
        """A bound on the cache cost's curvature that lets each out-link move on its own."""
        return 2 * self.later_rounds * self.square * len(self.outbound.capacity) * kappa

    def share(self, sigma: Array, kappa: Array, head_kappa: Array) -> Array:
        """The cost of the node's out-links and its cache. All nodes' shares add up to Ψ."""
        links: Array = (self.exposure(head_kappa) * self.outbound.value(sigma)).sum(axis=0)
        return links + self.later_rounds * kappa * self.round_with_cache(sigma)


def _coefficients(link: LinkView, rate: float) -> tuple[float, float, float, float]:
    capacity, weight = _tidy(link.capacity / rate), link.cost.weight
    if link.cost.kind == "linear":
        return min(capacity, _ROOMY), 0.0, _tidy(weight * rate), 0.0
    if link.cost.kind == "quadratic":
        return min(capacity, _ROOMY), 0.0, 0.0, _tidy(weight * rate * rate)
    if capacity > _ROOMY:
        return _ROOMY, 0.0, weight / capacity, weight / capacity / capacity
    return capacity, weight, 0.0, 0.0


def _tidy(number: float) -> float:
    """Drop the last bits, which are all that a change of unit alters."""
    return float(f"{number:.13g}")
