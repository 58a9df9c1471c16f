"""The coordinator's view of the nodes: it seeds them, and collects what they report.

To *seed* a node is to send it its configuration. The coordinator decides no rate, cache or
coefficient, and the nodes go on without it.
"""

import asyncio
import json
import logging
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import aiohttp

from _sketchcast_coordinator.service import summary
from _sketchcast_coordinator.service.choices import Choices
from _sketchcast_coordinator.service.contact import Contact
from _sketchcast_coordinator.service.lag import Timeline, behind
from _sketchcast_coordinator.service.memory import Memory, Seen
from _sketchcast_coordinator.service.models import ClusterStatus
from _sketchcast_coordinator.service.seeding import Seeder, TopologySeeder
from _sketchcast_coordinator.topology.model import Topology
from _sketchcast_node.errors import describe
from _sketchcast_node.planning.view import NodePlan
from _sketchcast_node.protocol.control import Socket
from _sketchcast_node.protocol.rest import FileStatus, NodeStatus, PlanStatus
from _sketchcast_node.web.api import HttpError

log = logging.getLogger("sketchcast")

_ANSWER_SECONDS = 5.0  # for the source, which is all that a fresh status has to wait for
_REFRESH_SECONDS = 5
_REMEMBER_SECONDS = 60
_WATCH_SECONDS = 4.0  # between `watch` calls; each has a node report its counters for 10 s
_DIALS_PER_SECOND = 100  # in total, to the nodes that are off


class Cluster:
    def __init__(self, seeder: Seeder, folder: Path, client: aiohttp.ClientSession) -> None:
        self.seeder, self._folder, self.client = seeder, folder, client
        self._contacts: dict[str, Contact] = {}
        self.statuses: Mapping[str, NodeStatus] = _Statuses(self._contacts)
        memory = Memory.load(folder)
        self._remembered, self._timeline = memory.nodes, Timeline(memory.times)
        self._is_running = False
        self._source_answers = False
        self._has_news = False  # a node came or went since `seen.json` was written
        self._watch_again_at = 0.0
        self._watching: asyncio.Future[Any] | None = None  # kept, or the task could be collected
        self.reseed()

    @property
    def source(self) -> str:
        return self.seeder.source

    @property
    def topology(self) -> Topology:
        return self.seeder.topology

    @property
    def choices(self) -> Choices | None:
        """None in a fleet, whose links nobody chooses."""
        return self.seeder.choices if isinstance(self.seeder, TopologySeeder) else None

    @property
    def plans(self) -> dict[str, NodePlan]:
        """Each node's part of the plan that the source has, without prices and flows."""
        return summary.plan_shares(self.source, self._contacts)

    def is_connected(self, node: str) -> bool:
        return node in self._contacts and self._contacts[node].is_connected

    def is_seeded(self, node: str) -> bool:
        return node in self._contacts and self._contacts[node].is_seeded

    def note_error(self, node: str, text: str) -> None:
        self._contact(node).mirror.note_error(text)

    def url_of(self, node: str) -> str:
        if not (url := self._contact(node).url):
            raise HttpError(503, f"node {node} has no address yet")
        return url.rstrip("/")

    def status(self) -> ClusterStatus:
        """As last heard. Call `refresh` first to include a publish that has only just ended."""
        return summary.cluster_status(
            self.seeder, self._contacts, self._timeline, source_answers=self._source_answers
        )

    def removed(self) -> list[FileStatus]:
        """The names that the source has removed, which `status` does not list."""
        return [f for f in self._contact(self.source).mirror.files.values() if f.kind == "removed"]

    def states(self) -> dict[str, str]:
        return {name: summary.readiness(contact) for name, contact in self._contacts.items()}

    @property
    def is_ready(self) -> bool:
        return summary.is_ready(self._contacts)

    async def run(self) -> None:
        self._is_running = True
        self.reseed()
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.seeder.run(self.reseed))
            tasks.create_task(self._keep_fresh())

    def reseed(self, nodes: Iterable[str] | None = None) -> None:
        """Give these nodes, or all, the seeder's present configuration, and drop those gone."""
        members = self.seeder.members
        for name in [*self._contacts.keys() - members.keys(), *members] if nodes is None else nodes:
            if name not in members:
                if gone := self._contacts.pop(name, None):
                    gone.close()
                continue
            contact = self._contacts.get(name) or self._add(name)
            contact.want(self.seeder.config(name))
            if self._is_running:
                pause = max(1, len(members) / _DIALS_PER_SECOND)
                contact.dial(members[name].url, self.client, pause)

    async def attach(self, node: str, socket: Socket) -> None:
        """Use a socket that this member has dialled. Returns when the caller should close it."""
        self.reseed([node])
        await self._contact(node).attach(socket)

    def changeable_choices(self) -> Choices:
        """As `choices`, but raises HttpError in a fleet."""
        return self._topology_seeder().choices

    async def choose(self, choices: Choices) -> None:
        """Seed another topology, and give the nodes that are connected a moment to apply it."""
        await self._topology_seeder().choose(choices)
        self.reseed()
        with suppress(TimeoutError):
            async with asyncio.timeout(_ANSWER_SECONDS):
                while any(c.is_connected and not c.is_seeded for c in self._contacts.values()):
                    await asyncio.sleep(0.02)

    async def refresh(self) -> None:
        """Bring the status up to date with the source, without asking terminals that are current.

        A terminal tells the source of a version at once, and the coordinator a moment later. So the
        source is asked about the terminals that seem to be behind.
        """
        source = self._contact(self.source)
        try:
            await source.call("sync", seconds=_ANSWER_SECONDS)
            if suspects := self._suspects():
                holders = await source.call("holders", {"of": suspects}, _ANSWER_SECONDS)
                for contact in await self._call_all(self._vouch(holders), "sync"):
                    contact.mirror.vouched.clear()  # it has just spoken for itself
            self._source_answers = True
        except HttpError:
            self._source_answers = False

    def watch_traffic(self) -> None:
        """Keep the byte counters of the links in `statuses` moving, for a few seconds."""
        if time.monotonic() >= self._watch_again_at:
            self._watch_again_at = time.monotonic() + _WATCH_SECONDS
            tails = [
                name
                for name, contact in self._contacts.items()
                if any(link.tail == name for link in contact.mirror.links.values())
            ]
            self._watching = asyncio.create_task(self._call_all(tails, "watch"))

    async def detail(self, node: str) -> tuple[NodeStatus, PlanStatus | None]:
        """The node's own answers to `GET /v1/status` and `GET /v1/plan`."""
        answer = await self._contact(node).call("detail", seconds=_ANSWER_SECONDS)
        try:
            plan = answer["plan"] and PlanStatus.model_validate(answer["plan"])
            return NodeStatus.model_validate(answer["status"]), plan
        except (ValueError, KeyError, TypeError) as error:
            raise HttpError(502, f"node {node} does not answer as a sketchcast node") from error

    async def switch_cache(self, node: str, enabled: bool) -> None:
        await self._contact(node).call("cache", {"enabled": enabled})

    async def ask_source(self, path: str) -> Any:
        """The source's answer to a GET. Raises HttpError."""
        node, url = self.source, self.url_of(self.source)
        timeout = aiohttp.ClientTimeout(total=_ANSWER_SECONDS)
        try:
            async with self.client.get(url + path, timeout=timeout) as reply:
                answer = json.loads(await reply.read())
                if reply.status != 200:
                    cause = "it has another token" if reply.status == 401 else answer["error"]
                    status = 502 if reply.status == 401 else reply.status
                    raise HttpError(status, f"node {node} at {url} refuses: {cause}")
                return answer
        except (aiohttp.ClientError, OSError) as error:
            raise HttpError(503, f"cannot reach node {node} at {url}: {describe(error)}") from error
        except (ValueError, KeyError, TypeError) as error:
            raise HttpError(502, f"{url} does not answer as a sketchcast node") from error

    def _topology_seeder(self) -> TopologySeeder:
        if not isinstance(self.seeder, TopologySeeder):
            raise HttpError(409, "a fleet has no topology to change; use invite and revoke")
        return self.seeder

    def _contact(self, node: str) -> Contact:
        if node not in self._contacts:
            raise HttpError(404, f"the cluster has no node {node[:200]!r}")
        return self._contacts[node]

    def _add(self, name: str) -> Contact:
        contact = Contact(name, partial(self._saw, name), partial(self._heard, name))
        if seen := self._remembered.pop(name, None):
            mirror = contact.mirror
            mirror.last_seen, mirror.files = seen.last_seen, {f.name: f for f in seen.files}
            mirror.last_error, mirror.last_error_at = seen.last_error, seen.last_error_at
        self._contacts[name] = contact
        return contact

    def _saw(self, node: str, is_up: bool) -> None:
        self._has_news = True
        if node == self.source:
            self._source_answers = is_up

    def _heard(self, node: str) -> None:
        if node == self.source:
            self._timeline.note(self._contacts[node].mirror.files, time.time())

    def _suspects(self) -> dict[str, list[str]]:
        """For each name, the terminals that are not known to hold its newest version."""
        newest = self._contact(self.source).mirror.files
        suspects: dict[str, list[str]] = {}
        for node, member in self.seeder.members.items():
            if member.role == "terminal" and (contact := self._contacts.get(node)):
                for name in behind(contact.mirror, member.only, newest):
                    suspects.setdefault(name, []).append(node)
        return suspects

    def _vouch(self, holders: Mapping[str, Any]) -> set[str]:
        """Mark terminals as holding what the source says they hold, and return those terminals.

        A terminal's own report wins if it already speaks of that version and is not updating.
        """
        newest, vouched = self._contact(self.source).mirror.files, set()
        for name, answer in holders.items():
            if not (file := newest.get(name)) or file.version != answer["version"]:
                continue
            copy = file.model_copy(update={"error": None, "way": None, "bytes": None})
            for node in self._contacts.keys() & answer["terminals"]:
                mirror = self._contacts[node].mirror
                own = mirror.files.get(name)
                if not own or own.newest < file.newest or own.state == "updating":
                    mirror.vouched[name] = copy
                    vouched.add(node)
        return vouched

    async def _call_all(self, nodes: Iterable[str], what: str) -> list[Contact]:
        """Returns those that have answered within a second."""
        answered = []

        async def call(node: str) -> None:
            with suppress(HttpError):
                await (contact := self._contact(node)).call(what, seconds=1)
                answered.append(contact)

        await asyncio.gather(*map(call, nodes))
        return answered

    async def _keep_fresh(self) -> None:
        was_ready, second = False, 0
        while True:
            await asyncio.sleep(1)
            second += 1
            if (is_ready := self.is_ready) and not was_ready:
                log.info("all %d nodes are ready", len(self._contacts))
            was_ready = is_ready
            if second % _REFRESH_SECONDS:
                continue
            if not all(contact.is_connected for contact in self._contacts.values()):
                await self.refresh()  # a terminal may reach the source, but not the coordinator
            if self._has_news or second % _REMEMBER_SECONDS == 0:
                self._has_news = False
                await asyncio.to_thread(self._memory().save, self._folder)

    def _memory(self) -> Memory:
        nodes = {}
        for name, contact in self._contacts.items():
            mirror, is_up = contact.mirror, contact.is_connected
            files = (mirror.files | mirror.vouched).values()
            nodes[name] = Seen(
                last_seen=time.time() if is_up else mirror.last_seen,
                last_error=mirror.last_error,
                last_error_at=mirror.last_error_at,
                files=[] if is_up and name != self.source else list(files),
            )
        return Memory(nodes=nodes, times=self._timeline.times)


class _Statuses(Mapping[str, NodeStatus]):
    """The status of each node that is connected and has been seeded."""

    def __init__(self, contacts: Mapping[str, Contact]) -> None:
        self._contacts = contacts

    def __contains__(self, node: object) -> bool:
        contact = self._contacts.get(str(node))
        facts = contact and contact.is_connected and contact.mirror.facts
        return bool(facts and facts.seeded)

    def __getitem__(self, node: str) -> NodeStatus:
        if node not in self or not (status := self._contacts[node].mirror.status):
            raise KeyError(node)
        return status

    def __iter__(self) -> Iterator[str]:
        return (node for node in self._contacts if node in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)
