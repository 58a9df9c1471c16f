"""The paper's convergence figures: its primal-dual method beside the exact best cost."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal, NamedTuple

from _sketchcast_coordinator.research.planning.plan import Plan
from _sketchcast_coordinator.research.planning.runner import make_plan
from _sketchcast_coordinator.topology.model import Caching, Topology
from _sketchcast_coordinator.topology.reading import load_topology
from _sketchcast_node.planning.view import CacheCost

CostKind = Literal["none", "linear", "quadratic"]

NETWORKS = ("butterfly", "service", "cdn")
COST_KINDS: tuple[CostKind, ...] = ("none", "linear", "quadratic")
CACHINGS: dict[Caching, str] = {
    "none": "no caching",
    "edge": "edge",
    "peer": "peer",
    "edge+peer": "edge + peer",
}


class Setting(NamedTuple):
    """What one figure, or one column of the placement table, is about."""

    network: str
    cache_cost: CostKind

    def topology(self) -> Topology:
        return replace(load_topology(self.network), cache_cost=CacheCost(kind=self.cache_cost))

    @property
    def title(self) -> str:
        kind = "no" if self.cache_cost == "none" else self.cache_cost
        return f"{self.network}, {kind} cache cost"


SETTINGS = tuple(Setting(*pair) for pair in product(NETWORKS, COST_KINDS))


@dataclass(frozen=True)
class Curve:
    setting: Setting
    caching: Caching
    plan: Plan  # by the `paper` method
    best: Plan  # by the `exact` method

    @property
    def excess(self) -> float:
        return self.plan.cost / self.best.cost - 1


def converge(setting: Setting, caching: Caching) -> Curve:
    topology = setting.topology().with_caching(caching)
    return Curve(setting, caching, make_plan(topology, "paper"), make_plan(topology, "exact"))


def by_setting(curves: Iterable[Curve]) -> dict[Setting, dict[Caching, Curve]]:
    figures: dict[Setting, dict[Caching, Curve]] = {}
    for curve in curves:
        figures.setdefault(curve.setting, {})[curve.caching] = curve
    return figures
