"""The wire protocol: one byte for the kind, a msgpack array, and for some kinds a raw payload.

Apart from packets, withdrawals and planning steps, a message states its sender's present state
and replaces the last one of its kind. A link that reconnects therefore only has to repeat those.
"""

from functools import cache
from typing import Annotated, Any, NamedTuple, get_args

import msgpack
from pydantic import Field, TypeAdapter, ValidationError

from _sketchcast_node.coding.forms import Form, Rows
from _sketchcast_node.errors import ProtocolError
from _sketchcast_node.limits import MAX_MESSAGE_BYTES, MAX_NODES
from _sketchcast_node.protocol.manifest import Count, Manifest, Stamp
from _sketchcast_node.schema import FileName, NodeName

PROTOCOL_VERSION = 1
_MAX_HEADER_BYTES = 1024  # of a message that has a payload

Vectors = Annotated[bytes, Field(max_length=64 * 64 * 2)]  # coding vectors, row after row
Names = Annotated[tuple[NodeName, ...], Field(max_length=MAX_NODES)]


class Step(NamedTuple):
    """Either way: one message of the planner, in the given attempt at a plan."""

    attempt: Count
    payload: Any


class Ready(NamedTuple):
    """Either way: the sender has a plan with g stripes, and takes the messages below."""

    g: Count


class Offer(NamedTuple):
    """Downstream: the coding vectors of the stripes in all later packets on this link."""

    planned: Vectors
    extra: Vectors
    live: bool  # the sender still has a working path from the source


class Ask(NamedTuple):
    """Upstream: the stripes that the sender needs on this link beyond the planned ones."""

    extra: Vectors


class Span(NamedTuple):
    """Send rows of one part from `start`: up to `allowed` now, and up to `wanted` in the end."""

    form: Form
    segment: Count
    start: Count
    allowed: Count
    wanted: Count


class Wish(NamedTuple):
    """The rows wanted of one version. The fields are as in Need."""

    tag: Count
    serial: Count
    spans: tuple[Span, ...]


class Need(NamedTuple):
    """Upstream: all that the sender wants of one file, and first of its newest version."""

    name: FileName
    tag: Count
    serial: Count  # a new serial starts every span again, and voids packets under way
    retry: Count  # rises after a digest mismatch: bypass the relay caches
    spans: tuple[Span, ...]
    done: bool  # the sender and all below it want nothing more
    standing: Form | None  # the form in which to push the next version, if any
    floor: Stamp  # the sender, or a node below it, refuses anything older
    earlier: Annotated[tuple[Wish, ...], Field(max_length=16)]  # the versions still to finish


class Withdrawal(NamedTuple):
    """Downstream: the sender does not have this earlier version, or no longer."""

    name: FileName
    tag: Count


class Packet(NamedTuple):
    """Downstream: rows of one part, each holding the link's stripes. No payload means zeros."""

    name: FileName
    tag: Count
    serial: Count
    form: Form
    segment: Count
    start: Count
    stop: Count
    payload: Any


class Carried(NamedTuple):
    """What one in-link carried for a version, both ways and with headers."""

    tail: NodeName
    bytes: Count
    whole: bool


class Report(NamedTuple):
    """Upstream, passed on to the source: how far one node is with a version."""

    name: FileName
    tag: Count
    node: NodeName
    stored: bool
    done: bool
    beat: Count  # rises while the node makes progress
    percent: Annotated[int, Field(ge=0, le=100)]
    error: Annotated[str, Field(max_length=1000)]
    needed: Rows | None
    carried: Annotated[tuple[Carried, ...], Field(max_length=MAX_NODES)]
    heads: Names  # the connected out-neighbours, whose reports are to be expected too
    down: Names  # the neighbours that are not connected


# A message's first byte is its place in this list.
Message = Step | Ready | Offer | Ask | Manifest | Need | Packet | Report | Withdrawal
_KINDS: tuple[type[Message], ...] = get_args(Message)


def encode(message: Message) -> bytes:
    kind = bytes([_KINDS.index(type(message))])
    if isinstance(message, Step | Packet):
        return b"".join((kind, msgpack.packb(message[:-1]), message.payload))
    return kind + bytes(msgpack.packb(message))


def decode(data: bytes) -> Message:
    if not data or len(data) > MAX_MESSAGE_BYTES:
        raise ProtocolError(f"a message of {len(data)} bytes is empty or too long")
    if data[0] >= len(_KINDS):
        raise ProtocolError(f"unknown message kind {data[0]}")
    kind, body = _KINDS[data[0]], memoryview(data)[1:]
    try:
        if kind in (Step, Packet):
            unpacker = msgpack.Unpacker(use_list=False, max_buffer_size=_MAX_HEADER_BYTES)
            unpacker.feed(body[:_MAX_HEADER_BYTES])
            fields = (*unpacker.unpack(), body[unpacker.tell() :])
        else:
            fields = msgpack.unpackb(body, use_list=False)
        message: Message = _adapter(data[0]).validate_python(fields)
    except ValidationError as error:
        fault = error.errors()[0]
        raise ProtocolError(f"malformed {kind.__name__}: {fault['loc']}: {fault['msg']}") from error
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise ProtocolError(f"malformed {kind.__name__}: not a msgpack array") from error
    return message


def socket_bytes(length: int, *, upstream: bool) -> int:
    """A message's size with its websocket framing. The head of a link dials, so it masks."""
    return length + (2 if length < 126 else 4 if length < 1 << 16 else 10) + (4 if upstream else 0)


@cache
def _adapter(kind: int) -> TypeAdapter[Any]:
    return TypeAdapter(_KINDS[kind])
