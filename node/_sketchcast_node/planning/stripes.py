"""Rounding rates to whole stripes."""

from typing import Literal

import numpy as np

from _sketchcast_node.planning.costs import Array

StripeCount = Literal[16, 32, 64]
STRIPE_COUNTS: tuple[StripeCount, ...] = (16, 32, 64)
_LITTLE_MORE = 1.05


def round_to_stripes(load: Array, g: int | Array, links: int) -> Array:
    """The stripes for links that carry these shares of B, in a network of so many links.

    All links together are rounded down by less than one stripe. So a cut that carries B gets more
    than g - 1 stripes, and that is g.
    """
    stripes: Array = np.maximum(np.ceil(load * g - 1 / (links + 1)), 0)
    return stripes


def choose_stripe_count(cost: float, rounded_costs: Array, overloads: Array) -> int:
    """The index of the smallest g that fits and costs little more, or else of the best g."""
    for index in range(len(STRIPE_COUNTS)):
        if overloads[index] == 0 and rounded_costs[index] <= _LITTLE_MORE * cost:
            return index
    return min(range(len(STRIPE_COUNTS)), key=lambda i: (overloads[i], rounded_costs[i]))
