"""The bodies of the coordinator's REST interface."""

from typing import Literal

from pydantic import Field

from _sketchcast_node.protocol.rest import Ends, FileStatus
from _sketchcast_node.schema import Frozen, Role, Scheme

Readiness = Literal["unreachable", "unseeded", "planning", "linking", "ready"]


class NodeSummary(Frozen):
    url: str | None
    role: Role
    state: Readiness
    error: str | None = Field(default=None, description="Why it is unreachable or unseeded.")
    pid: int | None = None
    kappa: float | None = None
    delta: int | None = None
    caching: bool = False
    files: list[FileStatus] = []


class PlannedLink(Ends):
    capacity: float
    rate: float
    stripes: int


class PlanSummary(Frozen):
    cost: float
    rounded_cost: float | None
    iterations: int
    converged: bool
    g: int
    caches: list[str]
    links: list[PlannedLink]


class ClusterStatus(Frozen):
    name: str
    pid: int
    scheme: Scheme
    ready: bool = Field(description="Every node has its plan and all its links.")
    nodes: dict[str, NodeSummary]
    plan: PlanSummary | None = Field(description="Null until every node has reported its share.")
    files: list[FileStatus] = Field(description="As the source sees them.")


class Startup(Frozen):
    """Cheap to ask for: it comes from the last round of polls."""

    ready: bool
    states: dict[str, str]
    iteration: int
