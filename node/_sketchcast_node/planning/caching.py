"""How one node picks its κ in each start, and rounds it to δ."""

import hashlib
from collections.abc import Sequence

import numpy as np

from _sketchcast_node.planning.messages import Vary
from _sketchcast_node.planning.rule import StepRule

# After a `Vary`, start 0 is the best plan so far, and start 1 joins all changes that improved on
# the plan before it. The starts from here on flip one δ each, and any that are left flip several.
FIRST_FLIP = 2
_FLIPS_AT_RANDOM = 3


def generator(seed: int, node: str) -> np.random.Generator:
    return np.random.default_rng([seed, *hashlib.sha256(node.encode()).digest()])


class CacheChoice:
    """Sets the κ of a step rule. After `draw`, that κ is δ."""

    def __init__(
        self, rule: StepRule, random: np.random.Generator, number: int | None, choices: int
    ) -> None:
        """`number` is this node's place among the network's `choices`, if it is one."""
        self._rule = rule
        self._random = random
        self._number = number
        self._choices = choices
        self._matters = rule.costs.may_cache and rule.costs.later_rounds > 0
        self._free = np.zeros(len(rule.kappa), bool)  # the starts in which κ moves
        self._age = 0
        self._drawn = 0  # how many leading starts keep the δ of an earlier draw
        self.relaxed = rule.kappa  # κ as it was before the last draw

    def begin(self, kappa: Sequence[float]) -> None:
        self._rule.set_kappa(np.array(kappa) * self._rule.costs.may_cache)
        self._free[:] = self._matters

    def step(self) -> None:
        if self._free.any():
            self._rule.move_kappa(self._rule.kappa_gain(self._age) * self._free)
            self._age += 1

    def draw(self) -> None:
        kappa = self._rule.kappa
        self.relaxed = np.concatenate([self.relaxed[: self._drawn], kappa[self._drawn :]])
        self._rule.set_kappa((self._random.random(len(kappa)) < kappa).astype(np.float64))
        self._free[:] = False

    def vary(self, order: Vary) -> None:
        """A flipped δ is held, while the κ of the other nodes may answer it."""
        before = self._rule.kappa
        starts = len(before)
        flipped = np.zeros(starts, bool)
        if self._number is not None:
            spare = flipped[FIRST_FLIP + self._choices :]
            spare[:] = self._random.random(len(spare)) < min(0.5, _FLIPS_AT_RANDOM / self._choices)
            own = FIRST_FLIP + (self._number - order.first_flip) % self._choices
            flipped[own : own + 1] = True
            if before[order.best] == before[0]:
                flipped[1:2] = (before[list(order.better)] != before[0]).any()
        self._rule.select([order.best] * starts)
        self.relaxed = self.relaxed[[order.best] * starts]
        self._rule.set_kappa(np.where(flipped, 1 - self._rule.kappa, self._rule.kappa))
        self._free = ~flipped & self._matters
        self._free[0] = False
        self._age = 0
        self._drawn = 1

    def keep(self, best: int) -> None:
        """Keep one start, and correct a δ that is wrong for its flows. A terminal caches on a tie.

        The search cannot see a mistake that costs less than its own precision.
        """
        self._rule.select([best])
        self.relaxed, self._free = self.relaxed[[best]], np.zeros(1, bool)
        (saving,), _ = self._rule.advantage()
        if self._matters and (saving != 0 or self._rule.is_terminal.any()):
            delta = np.array([float(saving >= 0)])
            if delta != self._rule.kappa:
                self.relaxed = delta
                self._rule.set_kappa(delta)
