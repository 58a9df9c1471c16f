"""One node's variables, and what the two step rules have in common.

Arrays are indexed by out-link, start and terminal, in that order, leaving out what does not apply.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from _sketchcast_node.planning.costs import TINY, Array, NodeCosts
from _sketchcast_node.planning.view import LocalView

_IDLE_STEP = 0.2  # idle links take shorter steps, so that they do not weigh down the prices


class StepRule(ABC):
    """The primal-dual iteration at one node, for several starts side by side."""

    # How far κ moves in its first iteration, and by what factor that grows in each one after.
    KAPPA_STEP: ClassVar[tuple[float, float]]

    def __init__(self, view: LocalView, costs: NodeCosts, leads_to: Array, starts: int) -> None:
        """`leads_to` is 1 where an out-link is on a path to a terminal, and 0 elsewhere."""
        links, terminals = leads_to.shape
        self.costs = costs
        self.leads_to = leads_to[:, None, :]
        self.is_terminal = np.array([name == view.name for name in view.terminals], float)
        self.supply: Array = float(view.is_source) - self.is_terminal  # the paper's θ
        self.reaches: Array = np.maximum(leads_to.max(axis=0, initial=0), self.is_terminal)

        self.flow = np.zeros((links, starts, terminals))  # the paper's μ
        self.sigma = np.zeros((links, starts))
        self.step = np.zeros((links, starts))  # the paper's k_ij; 0 until the first `tune`
        self.price = np.zeros((starts, terminals))  # the paper's p
        self.kappa = np.zeros(starts)
        self.head_price = np.zeros((links, starts, terminals))
        self.head_kappa = np.zeros((links, starts))
        self.in_sigma = np.zeros((len(view.in_links), starts))
        self._pace = np.zeros((links, starts))

    def select(self, starts: list[int]) -> None:
        """Continue with copies of these starts."""
        self.flow, self.sigma = self.flow[:, starts], self.sigma[:, starts]
        self.step, self._pace = self.step[:, starts], self._pace[:, starts]
        self.price, self.kappa = self.price[starts], self.kappa[starts]
        self.head_price, self.head_kappa = self.head_price[:, starts], self.head_kappa[:, starts]
        self.in_sigma = self.in_sigma[:, starts]

    def tune(self, price_scale: Array, boost: Array, weight: Array) -> None:
        """Move each link's step, by `weight`, towards what the prices and its curvature suggest."""
        curvature = self.costs.exposure(self.head_kappa) * self.costs.outbound.curvature(self.sigma)
        target = 1 / (2 * price_scale + 0.1 * curvature)
        if self._pace.all():
            target *= np.where(self.sigma > 0, 1, _IDLE_STEP)
            self._pace *= (target / self._pace) ** weight
        else:
            self._pace = target
        self.step = boost * self._pace

    def advantage(self) -> tuple[Array, Array]:
        """What the cache saves in one later round, and the size of the two costs compared."""
        without = self.costs.round_without_cache(self.in_sigma)
        cached = self.costs.round_with_cache(self.sigma)
        return without - cached, without + cached + TINY

    def kappa_gain(self, age: int) -> float:
        """The gain grows, so that κ ends at 0 or 1 unless the cache makes next to no difference."""
        first, growth = self.KAPPA_STEP
        return float(first * growth ** min(age, 100))

    def set_kappa(self, kappa: Array) -> None:
        self.kappa = kappa

    @abstractmethod
    def move_flows(self, inflow: Array, in_step: Array) -> Array:
        """Step the out-links' flows. `inflow` is the sum of what the in-neighbours returned here.

        `in_step` is the sum of their steps.
        """

    @abstractmethod
    def move_prices(self, head_price: Array) -> None:
        """Step the node's prices, once the out-neighbours have stepped theirs."""

    @abstractmethod
    def move_kappa(self, gain: Array) -> None:
        """Step κ. The gain is 0 in the starts that hold it fixed."""
