"""The `paper` step rule: the paper's primal-dual equations, with the ℓ^n norm for the max.

The equations are stiff, so μ, λ and γ take backward Euler steps. The prices take forward steps,
on flows that are extrapolated by one step, which damps the oscillation between the two.
"""

import numpy as np

from _sketchcast_node.planning.costs import TINY, Array, NodeCosts
from _sketchcast_node.planning.rule import StepRule
from _sketchcast_node.planning.view import LocalView

NORM = 64  # the paper's n
_STIFFNESS = 1000.0  # a multiplier's gain times the gain of the variable that it bounds
_BARRIER = 1e-5  # the weight of the queue that keeps a link without one below its capacity


class PaperRule(StepRule):
    KAPPA_STEP = (0.02, 1.04)

    def __init__(self, view: LocalView, costs: NodeCosts, leads_to: Array, starts: int) -> None:
        super().__init__(view, costs, leads_to, starts)
        # Until the multipliers have caught up, these two may lie a little outside their bounds.
        self.free_flow = self.flow.copy()
        self.free_kappa = self.kappa.copy()
        self.flow_floor = self.flow.copy()  # the paper's λ
        self.kappa_floor = self.kappa.copy()  # the paper's γ⁻
        self.kappa_ceiling = self.kappa.copy()  # the paper's γ⁺
        self._price_change = self.price.copy()
        links = costs.outbound
        size = links.value(np.minimum(links.limit, 1)) + 1e-3
        self._barrier = np.where(links.queue > 0, 0, _BARRIER * size) * links.capacity

    def select(self, starts: list[int]) -> None:
        super().select(starts)
        self.free_flow, self.flow_floor = self.free_flow[:, starts], self.flow_floor[:, starts]
        self.set_kappa(self.kappa)

    def set_kappa(self, kappa: Array) -> None:
        self.kappa, self.free_kappa = kappa, kappa
        self.kappa_floor, self.kappa_ceiling = np.zeros((2, len(kappa)))

    def move_flows(self, inflow: Array, in_step: Array) -> Array:
        gain, last = self.step[..., None], self.free_flow
        if len(last):
            wish = (last + gain * (self.head_price - self.price)) * self.leads_to
            self.flow_floor = _multiplier(self.flow_floor, -wish, gain)
            wish += gain * self.flow_floor
            self.sigma, self.flow = self._descend(np.maximum(wish, 0))
            self.free_flow = self.flow + np.minimum(wish, 0)
        ahead = 2 * self.free_flow - last
        degree = (gain * self.leads_to).sum(axis=0) + in_step[:, None] + TINY
        self._price_change = (ahead.sum(axis=0) - inflow - self.supply) / (2 * degree)
        return ahead

    def move_prices(self, head_price: Array) -> None:
        self.price = self.price + self._price_change
        self.head_price = head_price

    def move_kappa(self, gain: Array) -> None:
        saving, size = self.advantage()
        rounds = self.costs.later_rounds
        step = gain / (rounds * size) + TINY  # the paper's h_i
        wish = self.free_kappa + step * rounds * saving
        self.kappa_floor = _multiplier(self.kappa_floor, -wish, step)
        self.kappa_ceiling = _multiplier(self.kappa_ceiling, wish - 1, step)
        self.free_kappa = wish + step * (self.kappa_floor - self.kappa_ceiling)
        self.kappa = np.clip(self.free_kappa, 0, 1)

    def _descend(self, wish: Array) -> tuple[Array, Array]:
        """The σ̃ and μ with μ + k·∂Ψ/∂μ = wish, where ∂Ψ/∂μ = (μ/σ̃)^(n-1)·slope(σ̃).

        Newton's method, kept inside a bracket, finds the σ̃ at which μ/σ̃ has norm 1.
        """
        low = np.zeros_like(self.sigma)
        busy = _norm(wish, NORM / (NORM - 1)) > self._drag(low)[0] + 1e-12
        wish = np.where(busy[..., None], wish, 0)
        high = np.where(busy, np.minimum(_norm(wish, NORM), self.costs.outbound.limit), 0)
        sigma = np.where((self.sigma > 0) & (self.sigma < high), self.sigma, high / 2)
        for _ in range(60):
            drag, drag_slope = self._drag(sigma)
            share = _shares(wish, sigma[..., None], drag[..., None])
            size = _norm(share, NORM) + TINY
            power = share ** (NORM - 2)
            shrink = (1 + drag_slope[..., None] * power) / (
                sigma[..., None] + (NORM - 1) * drag[..., None] * power + TINY
            )
            fall = ((share / size[..., None]) ** NORM * shrink).sum(axis=-1) + TINY
            move = np.where(busy, (size - 1) / fall, 0)
            if np.abs(move).max() < 1e-9:
                break
            low, high = np.where(move > 0, sigma, low), np.where(move < 0, sigma, high)
            guess = sigma + move
            sigma = np.where((guess >= low) & (guess <= high), guess, (low + high) / 2)
        return sigma, share * (sigma / size)[..., None]

    def _drag(self, sigma: Array) -> tuple[Array, Array]:
        """k times the slope of Ψ in σ̃, and the derivative of that."""
        links, exposure = self.costs.outbound, self.costs.exposure(self.head_kappa)
        room = links.capacity - sigma
        bend = self.costs.storage_curvature(self.kappa)
        slope = exposure * (links.slope(sigma) + self._barrier / room**2)
        slope += self.costs.storage_slope(self.sigma, self.kappa) + bend * (sigma - self.sigma)
        curvature = exposure * (links.curvature(sigma) + 2 * self._barrier / room**3) + bend
        return self.step * np.maximum(slope, TINY), self.step * curvature


def _multiplier(multiplier: Array, violation: Array, gain: Array) -> Array:
    """A backward Euler step, given by how much the variable would break its bound without it."""
    return np.maximum(multiplier + _STIFFNESS * violation / gain, 0) / (1 + _STIFFNESS)


def _norm(values: Array, order: float) -> Array:
    top: Array = values.max(axis=-1) + TINY
    norm: Array = top * ((values / top[..., None]) ** order).sum(axis=-1) ** (1 / order)
    return norm


def _shares(wish: Array, sigma: Array, drag: Array) -> Array:
    """The x with σ̃·x + drag·x^(n-1) = wish, by Newton's method from above."""
    share: Array = np.minimum(wish / (sigma + TINY), (wish / drag) ** (1 / (NORM - 1)))
    for _ in range(30):
        power = drag * share ** (NORM - 2)
        move = ((sigma + power) * share - wish) / (sigma + (NORM - 1) * power + TINY)
        share = share - move
        if move.max() < 1e-7:
            break
    return share
