"""What neighbours say around the planner, to find out who plans. `attempts.py` has the rules."""

from typing import Any, get_args

import msgpack
from pydantic import Field

from _sketchcast_node.errors import ProtocolError
from _sketchcast_node.limits import MAX_TERMINALS
from _sketchcast_node.schema import Frozen, NodeName


class Nudge(Frozen, extra="ignore"):
    """Upstream: a link or a view has changed since this attempt's survey."""


class Outdated(Frozen, extra="ignore"):
    """Upstream: a node has refused a survey, because it has seen this later attempt."""


class Survey(Frozen, extra="ignore"):
    """Downstream: this link takes part in the attempt."""

    plan_id: int | None = Field(default=None, description="Of the plan that the source has.")


class Echo(Frozen, extra="ignore"):
    """Upstream: what the survey found at the nodes that it first reached through this link."""

    terminals: tuple[NodeName, ...] = Field(default=(), max_length=MAX_TERMINALS)
    lacks_links: bool = Field(default=False, description="An out-link of one of them is down.")
    needs_plan: bool = Field(default=False, description="The source's plan does not cover them.")


class Start(Frozen, extra="ignore"):
    """Downstream: plan for these terminals, over the links of the survey."""

    terminals: tuple[NodeName, ...] = Field(min_length=1, max_length=MAX_TERMINALS)
    share: float = Field(default=1, gt=0, le=1, description="Of the topology's rate.")


Signal = Nudge | Outdated | Survey | Echo | Start
_KINDS: dict[str, type[Signal]] = {kind.__name__: kind for kind in get_args(Signal)}
_PLANNER, _SIGNAL = b"\0", b"\1"


def encode(message: Signal | bytes) -> bytes:
    """Bytes are a message of the planner itself."""
    if isinstance(message, bytes):
        return _PLANNER + message
    fields = message.model_dump(exclude_defaults=True)
    return _SIGNAL + bytes(msgpack.packb((type(message).__name__, fields)))


def decode(payload: bytes) -> Signal | bytes | None:
    """None for a signal that only a later release knows."""
    if payload[:1] == _PLANNER:
        return payload[1:]
    try:
        pair: Any = msgpack.unpackb(payload[1:])
        kind, fields = pair
        return _KINDS[kind].model_validate(fields) if kind in _KINDS else None
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise ProtocolError("a planning signal is malformed") from error
