"""All that the coordinator tells a node. It holds no link but the node's own."""

from typing import Annotated, Literal, Self

from blake3 import blake3
from pydantic import Field, model_validator

from _sketchcast_node.delivery.ports import Setup
from _sketchcast_node.planning.view import LocalView, NodePlan
from _sketchcast_node.schema import Frozen, Role, Scheme

_PACKET_BYTES = 1 << 20
# On a paced link, each hop waits this long for a whole packet. Shorter ones cost more CPU.
_PACKET_SECONDS = 0.04


class NodeConfig(Frozen):
    format: Literal[1] = 1
    network: str = Field(
        pattern="^[0-9a-f]{16}$", description="Only nodes with the same value link up."
    )
    view: LocalView
    scheme: Scheme
    unit: float | None = Field(gt=0, description="Bytes per second for a capacity of 1.")
    delays: dict[str, Annotated[float, Field(ge=0)]] = Field(description="Seconds, by neighbour.")
    addresses: dict[str, Annotated[str, Field(pattern="^https?://")]] = Field(
        description="The URL of each in-neighbour."
    )

    @model_validator(mode="after")
    def _check_neighbours(self) -> Self:
        names = [self.view.name, *self.tails, *self.heads]
        if len(set(names)) < len(names):
            raise ValueError("a node is named twice among the links")
        if set(self.addresses) != set(self.tails):
            raise ValueError("addresses must name exactly the in-neighbours")
        return self

    @property
    def digest(self) -> str:
        """Lets the coordinator see that a node has this configuration."""
        return blake3(self.model_dump_json().encode()).hexdigest(8)

    @property
    def tails(self) -> tuple[str, ...]:
        widest_first = sorted(self.view.in_links, key=lambda link: -link.capacity)
        return tuple(link.peer for link in widest_first)

    @property
    def heads(self) -> tuple[str, ...]:
        return tuple(link.peer for link in self.view.out_links)

    @property
    def role(self) -> Role:
        if self.view.is_source:
            return "source"
        return "terminal" if self.view.name in self.view.terminals else "relay"

    def pace(self, peer: str) -> float | None:
        """Bytes per second towards this neighbour. Needs and reports go back unpaced."""
        for link in self.view.out_links:
            if link.peer == peer and self.unit:
                return link.capacity * self.unit
        return None

    def setup(self, plan: NodePlan, era: int) -> Setup:
        paces = {head: self.pace(head) for head in self.heads}
        return Setup(
            name=self.view.name,
            is_source=self.view.is_source,
            terminals=self.view.terminals,
            tails=self.tails,
            stripes={link.to: link.stripes for link in plan.links},
            packet_bytes={
                head: int(min(_PACKET_BYTES, pace * _PACKET_SECONDS)) if pace else _PACKET_BYTES
                for head, pace in paces.items()
            },
            g=plan.g,
            scheme=self.scheme,
            change=self.view.change,
            seed=self.view.seed,
            era=era,
        )
