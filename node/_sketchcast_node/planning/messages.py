"""What neighbours say while planning: an iteration, an optional note, and a block of numbers."""

from typing import Annotated, Literal, NamedTuple, TypeVar

import msgpack
import numpy as np
from pydantic import Field, TypeAdapter, ValidationError

from _sketchcast_node.errors import ProtocolError
from _sketchcast_node.limits import MAX_LINKS, MAX_MESSAGE_BYTES, MAX_NODES
from _sketchcast_node.planning.costs import Array
from _sketchcast_node.schema import Frozen

MAX_STARTS = 64
_LARGEST = 1e150

StartIndex = Annotated[int, Field(ge=0, lt=MAX_STARTS)]
StartCount = Annotated[int, Field(ge=1, le=MAX_STARTS)]
Choices = Annotated[int, Field(ge=0, le=MAX_NODES)]


class Hello(Frozen):
    """Goes upstream once. The counts are those of the sender's part of the spanning tree."""

    is_child: bool
    links: int = Field(ge=0, le=MAX_LINKS)
    choices: Choices = Field(description="Nodes whose δ is worth searching over.")
    least_slope: float = Field(ge=0, description="Of the links that are not free; 0 if all are.")


class Begin(Frozen):
    """Draw a random κ for each start."""

    kind: Literal["begin"] = "begin"
    starts: StartCount
    links: int = Field(ge=1, le=MAX_LINKS)
    choices: Choices
    first_choice: Choices = Field(description="The first number for the receiver's subtree.")


class Draw(Frozen):
    """Round κ to δ in every start."""

    kind: Literal["draw"] = "draw"


class Vary(Frozen):
    """Replace all starts by variations of the best one."""

    kind: Literal["vary"] = "vary"
    best: StartIndex
    better: tuple[StartIndex, ...] = Field(max_length=MAX_STARTS)
    first_flip: Choices


class Keep(Frozen):
    """Drop all starts but the best one."""

    kind: Literal["keep"] = "keep"
    best: StartIndex


class Finish(Frozen):
    """The flows of the last audit are the plan."""

    kind: Literal["finish"] = "finish"
    g: Literal[16, 32, 64]
    cost: float = Field(ge=0)
    rounded_cost: float | None
    converged: bool


Order = Begin | Draw | Vary | Keep | Finish
_ORDER: TypeAdapter[Order] = TypeAdapter(Annotated[Order, Field(discriminator="kind")])
_HELLO = TypeAdapter(Hello)
_Note = TypeVar("_Note")


class Message(NamedTuple):
    iteration: int
    note: object
    numbers: Array


def encode(iteration: int, note: Hello | Order | None, numbers: bytes) -> bytes:
    payload: bytes = msgpack.packb((iteration, note and note.model_dump(), numbers))
    return payload


def decode(payload: bytes) -> Message:
    if len(payload) > MAX_MESSAGE_BYTES:
        raise ProtocolError("it is too long")
    try:
        fields = msgpack.unpackb(payload, max_array_len=MAX_STARTS, max_map_len=8)
    except (ValueError, msgpack.UnpackException):
        raise ProtocolError("it is not msgpack") from None
    match fields:
        case [int(iteration), note, bytes(raw)] if len(raw) % 8 == 0:
            numbers = np.frombuffer(raw, "<f8")
            if raw and not np.abs(numbers).max() < _LARGEST:
                raise ProtocolError("it holds a number that is NaN or too large")
            return Message(iteration, note, numbers)
    raise ProtocolError("it is not an iteration, a note and numbers")


def pack(*blocks: Array) -> bytes:
    return b"".join([block.astype("<f8", copy=False).tobytes() for block in blocks])


def read_hello(note: object) -> Hello:
    return _read(_HELLO, note)


def read_order(note: object) -> Order | None:
    return None if note is None else _read(_ORDER, note)


def _read(adapter: TypeAdapter[_Note], note: object) -> _Note:
    try:
        return adapter.validate_python(note)
    except ValidationError as error:
        raise ProtocolError(f"its note is invalid ({error.errors()[0]['msg']})") from None
