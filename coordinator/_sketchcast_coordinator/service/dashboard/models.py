"""The bodies of the dashboard's routes. Only the page relies on them."""

from typing import Literal

from _sketchcast_coordinator.service.models import NodeSummary
from _sketchcast_coordinator.topology.layers import Point
from _sketchcast_coordinator.topology.model import Caching
from _sketchcast_node.protocol.rest import Ends, NodeStatus, PlanStatus, Progress
from _sketchcast_node.schema import Frozen, Scheme

CachingChoice = Caching | Literal["given"]  # "given": the caches that the topology names


class PlacedNode(Frozen):
    name: str
    at: Point


class RoutedLink(Ends):
    capacity: float
    route: list[Point]


class Drawing(Frozen):
    """What changes only with the topology."""

    id: str
    nodes: list[PlacedNode]
    links: list[RoutedLink]


class NodeState(NodeSummary):
    name: str
    has_storage: bool


class LinkState(Frozen):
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
    version: int
    size: int
    seconds: float
    whole_bytes: int
    sketch_bytes: int
    baseline: int | None  # for sending it whole; None until there is a plan


class State(Frozen):
    """Its nodes and links are in the order of the drawing's."""

    drawing: str
    name: str
    ready: bool
    scheme: Scheme
    caching: CachingChoice
    offers_given: bool  # the topology's own caches are none of the four scenarios
    nodes: list[NodeState]
    links: list[LinkState]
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
