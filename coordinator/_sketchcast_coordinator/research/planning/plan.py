"""A whole network's plan."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

PlanMethod = Literal["proximal", "paper", "exact"]
# Takes the work done so far (iterations, or convex problems for `exact`) and the cost, if known.
OnProgress = Callable[[int, float | None], None]


@dataclass(frozen=True)
class PlannedLink:
    tail: str
    head: str
    rate: float  # the paper's σ
    stripes: int


@dataclass(frozen=True)
class Plan:
    cost: float  # the paper's Ψ* at the rates and caches
    rounded_cost: float | None  # the same at the stripes; None where they fill an M/M/1 link
    iterations: int
    messages: int
    converged: bool
    g: int
    caches: tuple[str, ...]
    links: tuple[PlannedLink, ...]  # in the topology's order
    kappa: Mapping[str, float]
    trace: tuple[tuple[int, float], ...]  # (iteration, cost)
    lower_bound: float | None = None  # from `exact`, whose plan is optimal if it has converged

    @property
    def rates(self) -> dict[tuple[str, str], float]:
        return {(link.tail, link.head): link.rate for link in self.links}
