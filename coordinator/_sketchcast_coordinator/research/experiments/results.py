"""All that one run of the experiments measured."""

from dataclasses import dataclass

from _sketchcast_coordinator.research.experiments.convergence import Curve
from _sketchcast_coordinator.research.experiments.delivery import Delivery
from _sketchcast_coordinator.research.experiments.optima import Ending
from _sketchcast_coordinator.research.experiments.placement import Placement


@dataclass(frozen=True)
class Results:
    curves: list[Curve]
    placements: list[Placement]
    endings: list[Ending]
    deliveries: list[Delivery]
