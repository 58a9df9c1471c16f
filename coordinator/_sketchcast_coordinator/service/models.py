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
    error: str | None = Field(default=None, description="What keeps it from being ready.")
    pid: int | None = None
    kappa: float | None = None
    delta: int | None = None
    caching: bool = False
    files: list[FileStatus] = Field(default=[], description="As last reported, if it is off.")
    behind: dict[str, int] = Field(
        default={},
        description="The names whose newest version a terminal is not known to hold, each with"
        " the number of versions that it lacks.",
    )
    behind_seconds: float = Field(default=0, description="The age of the oldest that it lacks.")
    last_seen: float | None = Field(default=None, description="In seconds since 1970.")
    last_error: str | None = Field(default=None, description="It stays after the node recovers.")
    last_error_at: float | None = None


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
    without: list[str] = Field(default=[], description="The nodes that were off during planning.")
    links: list[PlannedLink]


class ClusterStatus(Frozen):
    name: str
    pid: int
    scheme: Scheme
    ready: bool = Field(description="Every node has its plan and all its links.")
    current: bool = Field(description="The source answers, and no terminal is behind it.")
    nodes: dict[str, NodeSummary]
    plan: PlanSummary | None = Field(description="Null during planning, and in a fleet.")
    files: list[FileStatus] = Field(description="As the source sees them.")


class Startup(Frozen):
    """Cheap to ask for: no node is asked."""

    ready: bool
    states: dict[str, str]
    iteration: int
