"""The control channel: one websocket between the coordinator and a node, dialled by either.

Both ends start with a Hello. The coordinator then makes Calls, and the node sends a Change whenever
its status differs from what it last sent; the first Change holds all of it. The node sends any
pending Change before each Reply, so a caller sees a status that is no older than its call.

A message is a msgpack pair of its kind and its named fields. Fields at their defaults are left out.
Unknown fields and kinds are ignored, so releases can differ between the two ends.
"""

import asyncio
from typing import Any, get_args

import msgpack
from aiohttp import ClientWebSocketResponse, WSMsgType, web
from pydantic import ValidationError

from _sketchcast_node.errors import ProtocolError, describe
from _sketchcast_node.schema import Frozen

CONTROL_PATH = "/internal/control"
VERSIONS = (2,)  # version 1 was a coordinator that polled
_MAX_BYTES = 16 << 20
_HEARTBEAT_SECONDS = 8.0  # aiohttp pings after this much silence, and waits half as long again
_HELLO_SECONDS = 20.0

Socket = web.WebSocketResponse | ClientWebSocketResponse
Fields = dict[str, Any]


class Hello(Frozen, extra="ignore"):
    versions: tuple[int, ...]


class Change(Frozen, extra="ignore"):
    """Upwards: the fields that differ. None in place of an entry means that it is gone."""

    node: Fields = {}  # of NodeStatus, and also `plan` and `plan_id`
    files: dict[str, Fields | None] = {}  # of FileStatus, by name
    links: dict[str, Fields | None] = {}  # of LinkStatus, by neighbour


class Call(Frozen, extra="ignore"):
    """Downwards. `daemon/control.py` lists what a node can be asked."""

    id: int
    what: str
    arguments: Fields = {}


class Reply(Frozen, extra="ignore"):
    id: int
    result: Any = None
    error: str | None = None


Message = Hello | Change | Call | Reply
_KINDS: dict[str, type[Message]] = {kind.__name__: kind for kind in get_args(Message)}


def socket_options() -> dict[str, Any]:
    """For `WebSocketResponse` and `ws_connect` alike."""
    return {"heartbeat": _HEARTBEAT_SECONDS, "max_msg_size": _MAX_BYTES, "compress": 0}


def differences(old: dict[str, Fields], new: dict[str, Fields]) -> dict[str, Fields | None]:
    """What a Change must say to turn one table of entries into another."""
    changes: dict[str, Fields | None] = dict.fromkeys(old.keys() - new.keys())
    for key, fields in new.items():
        if fields != (before := old.get(key, {})):
            changes[key] = {k: v for k, v in fields.items() if k not in before or before[k] != v}
    return changes


class Channel:
    """One end of a control channel. Its methods raise ConnectionError once it has closed."""

    def __init__(self, socket: Socket) -> None:
        self._socket = socket

    async def greet(self, other: str) -> None:
        """Agree on a version. `other` names the far end in an error."""
        await self.send(Hello(versions=VERSIONS))
        async with asyncio.timeout(_HELLO_SECONDS):
            hello = await self.receive()
        if not isinstance(hello, Hello) or not hello.versions:
            raise ProtocolError(f"{other} did not begin with a greeting")
        if not set(hello.versions) & set(VERSIONS):
            age, where = (
                ("an older", "there") if max(hello.versions) < VERSIONS[0] else ("a newer", "here")
            )
            raise ProtocolError(f"{other} runs {age} release; upgrade sketchcast {where}")

    async def send(self, message: Message) -> None:
        fields = message.model_dump(exclude_defaults=True)
        await self._socket.send_bytes(msgpack.packb((type(message).__name__, fields)))

    async def receive(self) -> Message:
        while (frame := await self._socket.receive()).type == WSMsgType.BINARY:
            try:
                kind, fields = msgpack.unpackb(frame.data)
                if kind in _KINDS:
                    return _KINDS[kind].model_validate(fields)
            except ValidationError as error:
                raise ProtocolError(f"malformed {kind}: {first_fault(error)}") from error
            except (ValueError, TypeError, msgpack.UnpackException) as error:
                raise ProtocolError("a control message is not a kind and its fields") from error
        is_error = frame.type == WSMsgType.ERROR
        raise ConnectionError(describe(frame.data) if is_error else "the connection was closed")


def first_fault(error: ValidationError) -> str:
    fault = error.errors()[0]
    return f"{'.'.join(map(str, fault['loc']))[:200]}: {fault['msg']}".removeprefix(": ")
