"""The wire protocol between neighbours; docs/protocol.md describes it.

A message is one byte for its kind, a msgpack map of its fields, and for some kinds a raw payload.
A field at its default is left out, and an unknown one is ignored. So a release may add a field
that has a default. Any other change needs a new entry in VERSIONS.
"""

from collections.abc import Iterable
from functools import cache
from typing import Annotated, Any, NamedTuple, get_args

import msgpack
from pydantic import Field, TypeAdapter, ValidationError

from _sketchcast_node.alignment.dialogue import MAX_ANSWER_BYTES, MAX_QUESTION_BYTES
from _sketchcast_node.coding.forms import Form
from _sketchcast_node.errors import ProtocolError
from _sketchcast_node.limits import MAX_MESSAGE_BYTES, MAX_NEIGHBOURS, MAX_PAYLOAD_BYTES
from _sketchcast_node.protocol.manifest import Count, Manifest, RowCounts, Signature, Stamp
from _sketchcast_node.schema import FileName, NodeName, Way

VERSIONS = (2,)  # that this release speaks
MAX_OPEN_QUERIES = 256  # per link and version
_MAX_HEADER_BYTES = 1024  # of a message that has a payload
MAX_PACKET_BYTES = 1 + _MAX_HEADER_BYTES + MAX_PAYLOAD_BYTES

Stripes = Annotated[int, Field(ge=16, le=64)]
Vectors = Annotated[bytes, Field(max_length=64 * 64 * 2)]  # coding vectors, row after row
Names = Annotated[tuple[NodeName, ...], Field(max_length=MAX_NEIGHBOURS)]


def agree(theirs: Iterable[int]) -> int | None:
    """The newest version that both ends speak."""
    return max(set(VERSIONS).intersection(theirs), default=None)


class Step(NamedTuple):
    """Either way: one message of the planner, in the given attempt at a plan."""

    attempt: Count
    payload: Any


class Offer(NamedTuple):
    """Downstream: the coding vectors of the stripes in all later packets on this link."""

    g: Stripes  # the number of stripes in a frame, and so of entries in a vector
    planned: Vectors = b""
    extra: Vectors = b""
    live: bool = True  # the sender still has a working path from the source


class Shortfall(NamedTuple):
    """Upstream: the stripes that the sender needs on this link beyond the planned ones."""

    g: Stripes
    extra: Vectors = b""


class Span(NamedTuple):
    """Send rows of one part from `start`: up to `allowed` now, and up to `wanted` in the end."""

    form: Form
    segment: Count = 0
    start: Count = 0
    allowed: Count = 0
    wanted: Count = 0


class Wish(NamedTuple):
    """The rows wanted of one version."""

    tag: Count = 0
    serial: Count = 0  # a new one restarts every span, and cancels earlier packets and queries
    spans: tuple[Span, ...] = ()


class Need(NamedTuple):
    """Upstream: all the rows that the sender wants of one name. It replaces the last one."""

    name: FileName
    newest: Wish = Wish()
    earlier: Annotated[tuple[Wish, ...], Field(max_length=16)] = ()  # the versions still to finish
    retry: Count = 0  # rises after a digest mismatch: bypass the relay caches
    done: bool = False  # the sender and all below it want nothing more of the newest
    push: Form | None = Form.SKETCH  # the form in which to push the next version, if any
    floor: Stamp = Stamp()  # the sender, or a node below it, refuses anything older
    # A fleet's node does not trust `floor`. A signed manifest proves that a later version exists.
    witness: Manifest | None = None


class Withdrawal(NamedTuple):
    """Downstream: the sender does not have this earlier version, or no longer."""

    tag: Count


class Packet(NamedTuple):
    """Downstream: rows of one part, each holding the link's stripes. No payload means zeros."""

    tag: Count
    form: Form
    stop: Count
    serial: Count = 0
    segment: Count = 0
    start: Count = 0
    payload: Any = b""


class Query(NamedTuple):
    """Upstream: one question about a version. The sender never uses its `id` twice."""

    tag: Count
    id: Count
    most: Annotated[int, Field(ge=1, le=MAX_ANSWER_BYTES)]
    text: Annotated[bytes, Field(max_length=MAX_QUESTION_BYTES)]
    bare: bool = False  # whoever asks has no copy; this only labels the link's bytes


class Answer(NamedTuple):
    """Downstream: rows of an answer from `start`, each with one symbol of each stripe."""

    tag: Count
    id: Count
    size: Count  # of the whole answer. 0 means that the question makes no sense
    check: Count  # a hash of the answer: two nodes may compress the same bytes differently
    start: Count = 0
    payload: Any = b""


class Carried(NamedTuple):
    """What one in-link carried for a version, both ways and with headers."""

    tail: NodeName
    bytes: Count
    way: Way = "unchanged"  # of most of those bytes
    whole: bool = False  # some of them served a node that used no copy


class Report(NamedTuple):
    """Upstream, passed on to the source: how far one node is with a version."""

    tag: Count
    node: NodeName
    stored: bool = False
    done: bool = False
    beat: Count = 0  # rises while the node makes progress
    percent: Annotated[int, Field(ge=0, le=100)] = 0
    error: Annotated[str, Field(max_length=1000)] = ""
    needed: RowCounts | None = None  # the fewest rows that decode it, if a sketch was cheapest
    carried: Annotated[tuple[Carried, ...], Field(max_length=MAX_NEIGHBOURS)] = ()
    heads: Names = ()  # the connected out-neighbours, whose reports are to be expected too
    down: Names = ()  # the neighbours that are not connected
    signature: Signature = b""  # the node's own, of `statement`

    @property
    def statement(self) -> bytes:
        """What the node signs: the fields that decide the outcome of a publish."""
        facts = self.tag, self.node, self.stored, self.done, self.error, self.heads
        return bytes(msgpack.packb(("sketchcast report", *facts)))


# A message's first byte is its place in this list.
Message = Step | Offer | Shortfall | Manifest | Need | Withdrawal | Packet | Query | Answer | Report
_KINDS: tuple[type[Message], ...] = get_args(Message)
# The fields that hold one record, or several, which are maps too.
_RECORDS: dict[str, type[Any]] = {"newest": Wish, "witness": Manifest}
_RECORD_LISTS: dict[str, type[Any]] = {"earlier": Wish, "spans": Span, "carried": Carried}


def encode(message: Message) -> bytes:
    kind = bytes([_KINDS.index(type(message))])
    return b"".join((kind, msgpack.packb(_as_map(message)), getattr(message, "payload", b"")))


def decode(data: bytes) -> Message:
    is_packet = data and data[0] in (_KINDS.index(Packet), _KINDS.index(Answer))
    if not data or len(data) > (MAX_PACKET_BYTES if is_packet else MAX_MESSAGE_BYTES):
        raise ProtocolError(f"a message of {len(data)} bytes is empty or too long")
    if data[0] >= len(_KINDS):
        raise ProtocolError(f"unknown message kind {data[0]}")
    kind, body = _KINDS[data[0]], memoryview(data)[1:]
    try:
        if "payload" in kind._fields:
            unpacker = msgpack.Unpacker(use_list=False, max_buffer_size=_MAX_HEADER_BYTES)
            unpacker.feed(body[:_MAX_HEADER_BYTES])
            fields = unpacker.unpack() | {"payload": body[unpacker.tell() :]}
        else:
            fields = msgpack.unpackb(body, use_list=False)
        message: Message = _adapter(data[0]).validate_python(_known(kind, fields))
    except ValidationError as error:
        fault = error.errors()[0]
        raise ProtocolError(f"malformed {kind.__name__}: {fault['loc']}: {fault['msg']}") from error
    except (ValueError, TypeError, AttributeError, msgpack.UnpackException) as error:
        raise ProtocolError(f"malformed {kind.__name__}: not a msgpack map") from error
    return message


def socket_bytes(length: int, *, upstream: bool) -> int:
    """A message's size with its websocket framing.

    Upstream messages come from the end that dialled, and websockets add a 4-byte mask to those.
    """
    return length + (2 if length < 126 else 4 if length < 1 << 16 else 10) + (4 if upstream else 0)


def _as_map(record: Any) -> dict[str, Any]:
    fields, defaults = {}, record._field_defaults
    for name, value in zip(record._fields, record, strict=True):
        if name == "payload" or (name in defaults and value == defaults[name]):
            continue
        if name in _RECORDS:
            value = _as_map(value)
        elif name in _RECORD_LISTS:
            value = [_as_map(item) for item in value]
        fields[name] = value
    return fields


def _known(kind: type[Any], fields: dict[str, Any]) -> dict[str, Any]:
    """Without the fields of later releases."""
    known = {name: value for name, value in fields.items() if name in kind._fields}
    for name, value in known.items():
        if name in _RECORDS:
            known[name] = _known(_RECORDS[name], value)
        elif name in _RECORD_LISTS:
            known[name] = [_known(_RECORD_LISTS[name], item) for item in value]
    return known


@cache
def _adapter(kind: int) -> TypeAdapter[Any]:
    return TypeAdapter(_KINDS[kind])
