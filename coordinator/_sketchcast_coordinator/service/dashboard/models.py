"""The bodies of the dashboard's routes. Only the page relies on them."""

from typing import Literal

from _sketchcast_coordinator.service.models import NodeSummary
from _sketchcast_coordinator.topology.layers import Point
from _sketchcast_coordinator.topology.model import Caching
from _sketchcast_node.protocol.rest import Ends, FileStatus, NodeStatus, PlanStatus, Progress
from _sketchcast_node.schema import Frozen, Kind, Scheme, Way

CachingChoice = Caching | Literal["given"]  # "given": the caches that the topology names


class PlacedNode(Frozen):
    name: str
    at: Point


class RoutedLink(Ends):
    route: list[Point]


class Drawing(Frozen):
    """What changes only with the topology."""

    id: str
    nodes: list[PlacedNode]
    links: list[RoutedLink]


class NodeState(NodeSummary):
    name: str
    has_storage: bool


class LinkState(Ends):
    capacity: float
    rate: float | None
    stripes: int | None
    connected: bool
    traffic: int  # a counter of bytes, which tells the page that something moves


class Totals(Frozen):
    cost: float
    iterations: int
    converged: bool
    g: int


class Delivered(Frozen):
    """One version's bytes, summed over the links."""

    id: str
    name: str
    kind: Kind
    version: int
    size: int
    seconds: float
    ways: dict[Way, int]  # the bytes that went each way
    baseline: int  # for sending it whole over the same links
    lacking: int  # the terminals that did not have it when the publisher stopped waiting


class State(Frozen):
    drawing: str
    name: str
    now: float  # by the coordinator's clock, as the nodes' times are
    is_fleet: bool  # it has no topology file, and so no capacities, plan or choices
    ready: bool
    scheme: Scheme
    caching: CachingChoice
    offers_given: bool  # the topology's own caches are none of the four scenarios
    nodes: list[NodeState]
    links: list[LinkState]
    files: list[FileStatus]  # as the source has them, and then those that it has removed
    plan: Totals | None
    trace: tuple[tuple[int, float], ...]
    under_way: list[Progress]
    delivered: list[Delivered]


class NodeDetail(Frozen):
    status: NodeStatus
    plan: PlanStatus | None


class Choice(Frozen):
    caching: CachingChoice | None = None
    scheme: Scheme | None = None


class Key(Frozen):
    key: str
