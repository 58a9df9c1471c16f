"""All that the coordinator tells a node. It holds no link but the node's own."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from blake3 import blake3
from pydantic import Field, model_validator

from _sketchcast_node.delivery.ports import Notary, Setup
from _sketchcast_node.planning.view import LocalView, NodePlan
from _sketchcast_node.schema import Frozen, NodeName, Role, Scheme

_PACKET_BYTES = 1 << 20
# On a paced link, each hop waits this long for a whole packet. Shorter ones cost more CPU.
_PACKET_SECONDS = 0.04
_CHANGE = 0.01  # the share of a file that an update is expected to change, if no topology says


class NodeConfig(Frozen, extra="ignore"):
    """A node ignores the keys that a later release adds."""

    format: Literal[2] = 2
    network: str = Field(
        pattern="^[0-9a-f]{16}$",
        description="The cluster's identity for life. Only nodes with the same value link up.",
    )
    name: NodeName
    role: Role
    scheme: Scheme = "passthrough"
    addresses: dict[NodeName, Annotated[str, Field(pattern="^https?://")]] = Field(
        default={}, description="The URL of each in-neighbour, the widest link first."
    )
    stripes: dict[NodeName, Annotated[int, Field(ge=0, le=64)]] = Field(
        default={}, description="Each out-neighbour's share of g, for as long as there is no plan."
    )
    g: Literal[16, 32, 64] = 16
    terminals: tuple[NodeName, ...] = Field(default=(), description="Only the source is told.")
    only: tuple[str, ...] = Field(default=(), description="The names to keep; all if empty.")
    only_of: dict[NodeName, tuple[str, ...]] = Field(default={}, description="For the source.")
    view: LocalView | None = Field(default=None, description="Without one, nobody plans.")
    keys: dict[NodeName, str] = Field(default={}, description="In a fleet, each neighbour's key.")
    paces: dict[NodeName, Annotated[float, Field(gt=0)]] = Field(
        default={}, description="Bytes a second, towards the out-neighbours that have a limit."
    )
    link_rate: int = Field(default=0, ge=0, description="Bytes a second; 0 if not known.")
    delays: dict[str, Annotated[float, Field(ge=0)]] = Field(
        default={}, description="Seconds, by neighbour."
    )

    @model_validator(mode="after")
    def _check_neighbours(self) -> Self:
        names = [self.name, *self.tails, *self.heads]
        if len(set(names)) < len(names):
            raise ValueError("a node is named twice among the links")
        if view := self.view:
            tails, heads = ({k.peer for k in links} for links in (view.in_links, view.out_links))
            if (view.name, tails, heads) != (self.name, set(self.tails), set(self.heads)):
                raise ValueError("the view must name exactly this node and its neighbours")
        return self

    @classmethod
    def for_view(
        cls, view: LocalView, addresses: Mapping[str, str], unit: float | None, **fields: Any
    ) -> Self:
        """The configuration of a node that plans. `unit` is the pace of a capacity of 1."""
        links = (*view.in_links, *view.out_links)
        widest_first = sorted(view.in_links, key=lambda link: -link.capacity)
        is_terminal = view.name in view.terminals
        return cls(
            name=view.name,
            role="source" if view.is_source else "terminal" if is_terminal else "relay",
            addresses={link.peer: addresses[link.peer] for link in widest_first},
            stripes={link.peer: 0 for link in view.out_links},
            terminals=view.terminals if view.is_source else (),
            view=view,
            paces={link.peer: link.capacity * unit for link in view.out_links} if unit else {},
            link_rate=int(min(link.capacity for link in links) * unit) if unit and links else 0,
            **fields,
        )

    @property
    def digest(self) -> str:
        """Lets the coordinator see that a node has this configuration."""
        return blake3(self.model_dump_json().encode()).hexdigest(8)

    @property
    def tails(self) -> tuple[str, ...]:
        return tuple(self.addresses)

    @property
    def heads(self) -> tuple[str, ...]:
        return tuple(self.stripes)

    def pace(self, peer: str) -> float | None:
        """Bytes per second towards this neighbour. Needs and reports go back unpaced."""
        return self.paces.get(peer)

    def setup(
        self, plan: NodePlan | None, era: int, notary: Notary | None, *, cache_enabled: bool
    ) -> Setup:
        """What the delivery machine needs of this configuration and plan.

        The plan may be from before the links changed. A link that it does not know gets no stripes.
        """
        planned = {link.to: link.stripes for link in plan.links} if plan else self.stripes
        return Setup(
            name=self.name,
            is_source=self.role == "source",
            is_terminal=self.role == "terminal",
            terminals=self.terminals,
            tails=self.tails,
            stripes={head: planned.get(head, 0) for head in self.heads},
            packet_bytes={head: _packet_bytes(self.pace(head)) for head in self.heads},
            g=plan.g if plan else self.g,
            scheme=self.scheme,
            change=self.view.change if self.view else _CHANGE,
            seed=self.view.seed if self.view else 0,
            era=era,
            caching=cache_enabled and self._caches(plan),
            link_rate=self.link_rate,
            only=self.only,
            only_of=self.only_of,
            notary=notary,
        )

    def _caches(self, plan: NodePlan | None) -> bool:
        """Whether the node uses its copy or cache to get the next version.

        The plan's δ assumes that every in-link carries a whole sketch, which is so only under
        `scheme: paper`. Under `passthrough` a terminal's copy is worth using whatever δ says.
        """
        if self.view and not self.view.has_storage:
            return False
        if self.role == "terminal" and (self.scheme == "passthrough" or plan is None):
            return True
        return bool(plan and plan.delta)


def _packet_bytes(pace: float | None) -> int:
    return int(min(_PACKET_BYTES, pace * _PACKET_SECONDS)) if pace else _PACKET_BYTES
