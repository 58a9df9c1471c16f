"""The `proximal` step rule: a preconditioned primal-dual hybrid gradient method.

A link's step is implicit, so it treats the max over the terminals exactly and stays below
capacity. The prices' step solves the network's Laplacian by one symmetric Gauss-Seidel pass,
whose two halves ride on the downstream and the upstream sweep.
"""

import numpy as np

from _sketchcast_node.planning.costs import TINY, Array, NodeCosts
from _sketchcast_node.planning.rule import StepRule
from _sketchcast_node.planning.view import LocalView

_OVER_RELAXATION = 1.6  # anything below 2 converges while the steps are constant


class ProximalRule(StepRule):
    KAPPA_STEP = (0.02, 1.12)

    def __init__(self, view: LocalView, costs: NodeCosts, leads_to: Array, starts: int) -> None:
        super().__init__(view, costs, leads_to, starts)
        self._anchor = self.flow.copy()  # the over-relaxed flows, from which the next step goes
        self._counts = np.arange(1.0, len(view.terminals) + 1)
        # These three pass from `move_flows` to the `move_prices` of the same iteration.
        self._conductance = self.flow.copy()
        self._degree = self.price.copy()
        self._correction = self.price.copy()

    def select(self, starts: list[int]) -> None:
        super().select(starts)
        self._anchor = self._anchor[:, starts]

    def move_flows(self, inflow: Array, in_step: Array) -> Array:
        self._conductance = conductance = self.step[..., None] * self.leads_to
        self._degree = conductance.sum(axis=0) + in_step[:, None] + TINY
        if not len(self.flow):
            self._correction = (-inflow - self.supply) * self.reaches / self._degree
            return self.flow
        wish = np.maximum(self._anchor + conductance * (self.head_price - self.price), 0)
        self.sigma = self._rates(wish)
        self.flow = np.minimum(wish, self.sigma[..., None])
        change = self.flow - self._anchor
        self._anchor += _OVER_RELAXATION * change
        ahead = self.flow + change
        self._correction = (ahead.sum(axis=0) - inflow - self.supply) / self._degree
        passed: Array = ahead - conductance * self._correction
        return passed

    def move_prices(self, head_price: Array) -> None:
        pull = (self._conductance * (head_price - self.head_price)).sum(axis=0)
        self.price = self.price + _OVER_RELAXATION * self._correction + pull / self._degree
        self.head_price = head_price

    def move_kappa(self, gain: Array) -> None:
        saving, size = self.advantage()
        self.kappa = np.clip(self.kappa + gain * saving / size, 0, 1)

    def _rates(self, wish: Array) -> Array:
        """The σ at which step·cost'(σ) equals the sum of the wishes' parts above σ.

        That sum is the largest of the lines (top n wishes) - n·σ, so σ is the largest of the
        roots for each n, and each of these solves a cubic in the room below the capacity.
        """
        links = self.costs.outbound
        weight = self.step * self.costs.exposure(self.head_kappa)
        offset, bend = weight * links.linear, 2 * weight * links.square
        if self.costs.may_cache:
            curvature = self.costs.storage_curvature(self.kappa)
            slope = self.costs.storage_slope(self.sigma, self.kappa)
            offset += self.step * (slope - curvature * self.sigma)
            bend += self.step * curvature
        tops = np.sort(wish)[..., ::-1].cumsum(axis=-1)
        fall = self._counts + bend[..., None]
        excess = (tops - offset[..., None]) / fall - links.capacity[..., None]
        queue = (weight * (links.queue * links.capacity))[..., None] / fall
        room = _cubic_root(excess, queue + TINY).min(axis=-1)
        sigma: Array = np.maximum(np.minimum(links.capacity - room, links.limit), 0)
        return sigma


def _cubic_root(r: Array, q: Array) -> Array:
    """The positive u with u²(u + r) = q, by Newton's method from a close upper bound."""
    size, cube = np.abs(r) + TINY, np.cbrt(q)
    ratio = q / size
    u = np.where(r > 0, np.minimum(cube, np.sqrt(ratio)), size + np.minimum(cube, ratio / size))
    for _ in range(4):
        near = u + r
        far = near + u
        u = (u * far + q / u) / (near + far)
    return u
