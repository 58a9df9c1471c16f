"""A node's end of the control channel: it answers calls, and tells of each change in its status."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from pydantic import ValidationError

from _sketchcast_node.config import NodeConfig
from _sketchcast_node.daemon import status
from _sketchcast_node.daemon.node import Node
from _sketchcast_node.errors import ProtocolError, SketchcastError, describe
from _sketchcast_node.planning.view import NodePlan
from _sketchcast_node.protocol.control import (
    Call,
    Change,
    Channel,
    Fields,
    Reply,
    Socket,
    differences,
    first_fault,
)
from _sketchcast_node.protocol.rest import CacheSwitch, FileStatus, LinkStatus

log = logging.getLogger("sketchcast")

# Changes within this time go as one message, so a quick update is told once, when it is done.
_REPORT_SECONDS = 0.25
_WATCH_SECONDS = 10.0  # how long one `watch` call keeps the links' byte counters coming


async def serve_control(node: Node, socket: Socket) -> None:
    """Returns when the connection has ended. The caller closes the socket."""
    channel = Channel(socket)
    try:
        await channel.greet("the coordinator")
        node.coordinators += 1
        try:
            await _Control(node, channel).run()
        finally:
            node.coordinators -= 1
    except ProtocolError as error:
        log.warning("closing the control channel: %s", error)
    except (ConnectionError, TimeoutError):
        pass


class _Control:
    def __init__(self, node: Node, channel: Channel) -> None:
        self._node, self._channel = node, channel
        self._loop = asyncio.get_running_loop()
        self._watched_until = 0.0
        # What the coordinator has been told.
        self._facts: Fields = {}
        self._files: dict[str, FileStatus] = {}
        self._links: dict[str, Fields] = {}
        self._plan: NodePlan | None = None
        self._revision: object = None
        self._calls: dict[str, Callable[[Fields], Awaitable[Any]]] = {
            "sync": self._sync,
            "configure": self._configure,
            "watch": self._watch,
            "detail": self._detail,
            "cache": self._cache,
            "holders": self._holders,
        }

    async def run(self) -> None:
        await self._report()
        reporting = asyncio.create_task(self._keep_reporting())
        try:
            while True:
                if isinstance(call := await self._channel.receive(), Call):
                    reply = await self._answer(call)
                    await self._report()
                    await self._channel.send(reply)
        finally:
            reporting.cancel()

    async def _keep_reporting(self) -> None:
        with suppress(ConnectionError):
            while True:
                await asyncio.sleep(_REPORT_SECONDS)
                await self._report()

    async def _report(self) -> None:
        facts = status.facts(self._node)
        links = {
            peer: self._link_fields(peer, link)
            for peer, link in status.link_statuses(self._node).items()
        }
        change = Change(
            node=(differences({"": self._facts}, {"": facts}).get("") or {}) | self._plan_change(),
            files=self._file_changes(),
            links=differences(self._links, links),
        )
        self._facts, self._links = facts, links
        if change.node or change.files or change.links:
            await self._channel.send(change)

    def _plan_change(self) -> Fields:
        """Prices and flows grow with the number of terminals, and only `detail` needs them."""
        told, self._plan = self._plan, (plan := self._node.plan)
        if plan is told:
            return {}
        if plan is None:
            return {"plan": None}
        links: list[Fields] = [link.model_dump() | {"mu": {}} for link in plan.links]
        return {"plan": plan.model_dump(exclude={"links"}) | {"p": {}, "links": links}}

    def _file_changes(self) -> dict[str, Fields | None]:
        if (revision := self._node.revision) == self._revision:
            return {}
        files = {file.name: file for file in status.file_statuses(self._node, removed=True)}
        told, self._files, self._revision = self._files, files, revision
        return differences(_differing(told, files), _differing(files, told))

    def _link_fields(self, peer: str, link: LinkStatus) -> Fields:
        """The counters change with every byte, so only the tail tells them, and only on request."""
        fields = link.model_dump()
        if link.head != peer or self._loop.time() > self._watched_until:
            told = self._links.get(peer, {})
            fields |= {"sent": told.get("sent", 0), "received": told.get("received", 0)}
        return fields

    async def _answer(self, call: Call) -> Reply:
        if call.what not in self._calls:
            return Reply(id=call.id, error="it runs an older release; upgrade sketchcast there")
        try:
            return Reply(id=call.id, result=await self._calls[call.what](call.arguments))
        except ValidationError as error:
            return Reply(id=call.id, error=first_fault(error))
        except (SketchcastError, OSError) as error:
            return Reply(id=call.id, error=describe(error))

    async def _sync(self, _: Fields) -> None:
        """Nothing but the Change that precedes every Reply."""

    async def _configure(self, arguments: Fields) -> None:
        await asyncio.shield(self._node.configure(NodeConfig.model_validate(arguments)))

    async def _watch(self, _: Fields) -> None:
        self._watched_until = self._loop.time() + _WATCH_SECONDS

    async def _detail(self, _: Fields) -> Fields:
        plan = status.plan_status(self._node)
        return {
            "status": status.node_status(self._node).model_dump(),
            "plan": plan and plan.model_dump(),
        }

    async def _cache(self, arguments: Fields) -> None:
        await self._node.switch_cache(CacheSwitch.model_validate(arguments).enabled)

    async def _holders(self, arguments: Fields) -> Fields:
        """For each name, which of the given terminals have told the source that they store it."""
        holders = {}
        for name, terminals in arguments.get("of", {}).items():
            version, stored = status.stored_at(self._node, name)
            if found := stored.intersection(terminals):
                holders[name] = {"version": version, "terminals": list(found)}
        return holders


def _differing(files: dict[str, FileStatus], others: dict[str, FileStatus]) -> dict[str, Fields]:
    return {name: file.model_dump() for name, file in files.items() if others.get(name) != file}
