"""All that one run of the experiments measured."""

from dataclasses import dataclass

from sketchcast._coordinator.experiments.convergence import Curve
from sketchcast._coordinator.experiments.delivery import Delivery
from sketchcast._coordinator.experiments.optima import Ending
from sketchcast._coordinator.experiments.placement import Placement


@dataclass(frozen=True)
class Results:
    curves: list[Curve]
    placements: list[Placement]
    endings: list[Ending]
    deliveries: list[Delivery]
