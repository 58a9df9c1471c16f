"""The paper's cache-placement table: every node but the source may cache, and κ is averaged."""

from dataclasses import dataclass, replace
from statistics import fmean

from _sketchcast_coordinator.research.experiments.convergence import Setting
from _sketchcast_coordinator.research.planning.runner import make_plan, relaxed_kappas

# The mean κ over 40 runs in Table I of Mahdian, Prakash, Médard and Yeh, "Updating Content in
# Cache-Aided Coded Multicast". They are for the authors' capacities, which their text omits.
PUBLISHED: dict[Setting, dict[str, float]] = {
    Setting("service", "linear"): {"1": 1, "2": 0, "t1": 1, "t2": 1, "t3": 1},
    Setting("service", "quadratic"): {"1": 0, "2": 0, "t1": 1, "t2": 1, "t3": 1},
    Setting("cdn", "linear"): (
        {"1": 0.78, "2": 0.80, "3": 0.73, "4": 0.92, "5": 1, "6": 0.98, "t1": 1, "t2": 1}
    ),
    Setting("cdn", "quadratic"): (
        {"1": 0.50, "2": 0.58, "3": 0.54, "4": 0.47, "5": 0, "6": 0, "t1": 1, "t2": 1}
    ),
}
AGREEMENT = 0.05  # the largest difference in mean κ that counts as the same


@dataclass(frozen=True)
class Placement:
    setting: Setting
    node: str
    kappas: tuple[float, ...]  # by seed, where the `paper` method's relaxation ends
    published: float
    in_best_plan: bool

    @property
    def mean(self) -> float:
        return fmean(self.kappas)

    @property
    def agrees(self) -> bool:
        return abs(self.mean - self.published) <= AGREEMENT


def place(setting: Setting, seeds: int) -> list[Placement]:
    topology = setting.topology()
    topology = replace(topology, caches=topology.nodes[1:])
    ends = relaxed_kappas(topology, "paper", range(seeds))
    best = make_plan(topology, "exact").caches
    return [
        Placement(setting, node, tuple(end[node] for end in ends), published, node in best)
        for node, published in PUBLISHED[setting].items()
    ]
