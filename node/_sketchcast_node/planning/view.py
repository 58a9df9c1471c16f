"""All that a node is told for planning, and what it knows afterwards. Neither holds the graph."""

from typing import Literal

from blake3 import blake3
from pydantic import Field

from _sketchcast_node.limits import MAX_NODES, MAX_TERMINALS
from _sketchcast_node.schema import Frozen, NodeName

Method = Literal["proximal", "paper"]


class LinkCost(Frozen, extra="ignore"):
    """The paper's f_ij: weight times σ/(capacity - σ), σ or σ²."""

    kind: Literal["mm1", "linear", "quadratic"] = "mm1"
    weight: float = Field(default=1.0, ge=0)


class CacheCost(Frozen, extra="ignore"):
    """The paper's f_i: nothing, or weight times the stored rate or its square."""

    kind: Literal["none", "linear", "quadratic"] = "none"
    weight: float = Field(default=1.0, ge=0)


class LinkView(Frozen, extra="ignore"):
    """A link as one of its ends sees it."""

    peer: NodeName
    capacity: float = Field(gt=0)
    cost: LinkCost = LinkCost()


class LocalView(Frozen, extra="ignore"):
    """One node's links and costs, and the constants of the problem."""

    name: NodeName
    is_source: bool
    terminals: tuple[NodeName, ...] = Field(min_length=1, max_length=MAX_TERMINALS)
    rate: float = Field(gt=0, description="The paper's B.")
    rounds: int = Field(ge=1, description="The paper's M.")
    change: float = Field(ge=0, le=1, description="The paper's ε, as a share of B.")
    has_storage: bool
    cache_cost: CacheCost
    in_links: tuple[LinkView, ...] = Field(max_length=MAX_NODES)
    out_links: tuple[LinkView, ...] = Field(max_length=MAX_NODES)
    method: Method = "proximal"
    seed: int = Field(default=0, ge=0)

    @property
    def digest(self) -> str:
        return blake3(self.model_dump_json().encode()).hexdigest(8)


class LinkPlan(Frozen, extra="ignore"):
    """The plan of one out-link."""

    to: str
    rate: float = Field(description="The paper's σ.")
    mu: dict[str, float] = Field(description="The flow towards each terminal.")
    stripes: int = Field(ge=0, le=64)


class NodePlan(Frozen, extra="ignore"):
    """One node's share of a finished plan, with the totals that every node is told."""

    kappa: float
    delta: int = Field(ge=0, le=1)
    p: dict[str, float] = Field(description="The node's price for each terminal.")
    links: tuple[LinkPlan, ...]
    g: Literal[16, 32, 64] = Field(description="The number of stripes in a frame.")
    cost: float = Field(description="The paper's Ψ* of the whole network.")
    rounded_cost: float | None = Field(
        description="Ψ* after rounding to stripes; null where that fills an M/M/1 link."
    )
    iterations: int
    converged: bool


class Outcome(Frozen, extra="ignore"):
    """What an attempt at a plan left at one node."""

    id: int = Field(description="The attempt's number, the same at all nodes that took part.")
    view: str = Field(description="The digest of the view that the node had.")
    plan: NodePlan
    trace: tuple[tuple[int, float], ...] = Field(default=(), description="Only at the source.")
