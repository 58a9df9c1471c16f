"""The two numbers per start from which every link derives its step."""

import numpy as np

from _sketchcast_node.planning.audit import Totals
from _sketchcast_node.planning.costs import TINY, Array

TUNING_ROWS = 3
_PATIENCE = 200  # iterations after which the steps adapt half as fast


class Tuning:
    """Kept by the source. The *scale* follows the size of the prices.

    The *boost* lengthens or shortens all steps, until flows and prices move about equally far.
    """

    def __init__(self, price_guess: float, starts: int) -> None:
        self._least_scale = 1e-4 * price_guess
        self._price_scale = np.full(starts, price_guess)
        self._boost = np.ones(starts)
        self._eagerness = 1.0

    def select(self, starts: list[int]) -> None:
        self._price_scale, self._boost = self._price_scale[starts], self._boost[starts]

    def update(self, totals: Totals, age: int) -> None:
        """`age` counts the iterations since κ last jumped. The steps must come to rest."""
        self._eagerness = eagerness = 1 / (1 + age / _PATIENCE)
        price = np.maximum(np.abs(totals.price), self._least_scale)
        self._price_scale *= (price / self._price_scale) ** (0.5 * eagerness)
        # What is left of the travel once a start has converged is rounding noise.
        noise = 1e-14 * self._price_scale + TINY
        ratio = (totals.flow_travel + noise) / (totals.price_travel + noise)
        self._boost *= np.clip(ratio, 1 / 9, 9) ** (0.22 * eagerness)
        self._boost = np.clip(self._boost, 1e-3, 1e3)

    def table(self) -> Array:
        """The arguments of `StepRule.tune`."""
        weight = np.full_like(self._boost, 0.3 * self._eagerness)
        return np.array([self._price_scale, self._boost, weight])
