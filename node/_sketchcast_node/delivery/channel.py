"""One named file at one node: which version is the newest, and which earlier ones still travel.

A terminal finishes the version that it has begun before it turns to the newest. Otherwise one
that is slower than the publisher would never get any. So the nodes above it go on serving that
version beside the newest, or withdraw it if they cannot.

Every event only records what has happened, then calls `pump`, which works out afresh what to do.
"""

from collections import deque
from functools import reduce

from _sketchcast_node.coding.forms import Form
from _sketchcast_node.delivery.context import Context
from _sketchcast_node.delivery.downstream import Downstream
from _sketchcast_node.delivery.ports import Job
from _sketchcast_node.delivery.setbacks import Setbacks
from _sketchcast_node.delivery.steps import Steps
from _sketchcast_node.delivery.upstream import Upstream
from _sketchcast_node.delivery.version import Version
from _sketchcast_node.protocol.manifest import Manifest, Stamp
from _sketchcast_node.protocol.messages import Need, Packet, Report, Wish

MOST_EARLIER = 2  # that a node holds for others. Each may take as much room as the file
_BEAT_SECONDS = 1.0


class Channel:
    def __init__(self, name: str, context: Context) -> None:
        self.name, self._context = name, context
        self._newest: Version | None = None
        self.earlier: list[Version] = []
        self._turn = 0  # which version is first at the links
        self._downstream = Downstream(name, context)
        self._steps = Steps(context, self.pump)
        self.urgent: deque[Job] = deque()  # the source's own steps; they go before a transfer's
        self._begin_reporting()

    def _begin_reporting(self) -> None:
        self.upstream = Upstream(self._context)
        self._clash = Stamp()
        self._beat, self._beat_at = 0, self._context.now

    # Events

    def adopt(self, manifest: Manifest, *, is_news: bool = True) -> None:
        if old := self._newest:
            self.earlier.append(old)
            has_room = old.is_arriving or len(self.earlier) <= MOST_EARLIER
            if not (has_room and old.may_outlast(manifest)):
                self._drop(old)
        self._newest = Version(
            manifest, self._context, self._downstream, self._steps, self.pump, is_news=is_news
        )
        self._begin_reporting()
        self._downstream.announce(manifest)

    def hear_manifest(self, tail: str, manifest: Manifest, length: int) -> None:
        mine = self.manifest
        if mine is None or manifest.stamp.follows(mine.stamp):
            self.adopt(manifest)
        elif manifest.tag != mine.tag:
            if manifest.stamp.reaches(mine.stamp):  # two versions with one number
                self._clash = mine.stamp._replace(version=mine.stamp.version + 1)
            return
        self.upstream.announced.add(tail)
        self.upstream.meter.count(tail, length, upstream=False)

    def hear_packet(self, tail: str, packet: Packet, length: int) -> None:
        if version := self._tagged(packet.tag):
            if version is self._newest:
                self.upstream.meter.count(tail, length, upstream=False)
                self.upstream.meter.note_packet(tail, whole=packet.form == Form.WHOLE)
            version.accept(tail, packet)

    def hear_withdrawal(self, tail: str, tag: int) -> None:
        version = self._tagged(tag)
        if version in self.earlier and version.is_incomplete and tail in self._context.wiring.feeds:
            self._drop(version)

    def hear_need(self, head: str, need: Need) -> None:
        self._downstream.hear(head, need)
        if (version := self._tagged(need.tag)) and need.retry > version.setbacks.retry:
            version.setbacks.retry = need.retry
            version.restart()

    def hear_report(self, report: Report) -> None:
        if self._newest and report.tag == self._newest.tag:
            self.upstream.reports.add(report, self._context.now)

    def connect(self, peer: str) -> None:
        if peer in self._context.setup.stripes:
            self._downstream.connect(peer)
        elif peer in self._context.wiring.feeds:
            self.refeed()

    def disconnect(self, peer: str) -> None:
        self._downstream.disconnect(peer)
        self.upstream.forget(peer)

    def refeed(self) -> None:
        for version in self._versions:
            version.refeed()

    def restart(self) -> None:
        for version in self._versions:
            version.restart()

    def pass_turn(self) -> None:
        self._turn += 1

    def tick(self) -> None:
        now = self._context.now
        if self._newest and now - self._beat_at >= _BEAT_SECONDS:
            moved = self._steps.take_progress(max(v.manifest.size for v in self._versions))
            if moved and self.is_transferring and not self.setbacks.error:
                self._beat += 1
            self._beat_at = now

    # State

    @property
    def manifest(self) -> Manifest | None:
        return self._newest.manifest if self._newest else None

    @property
    def setbacks(self) -> Setbacks:
        return self._newest.setbacks if self._newest else Setbacks()

    @property
    def is_transferring(self) -> bool:
        return any(version.transfer for version in self._versions)

    @property
    def is_idle(self) -> bool:
        is_due = self._newest and self._newest.is_due
        return not (self.is_transferring or is_due or self.urgent or self._steps.is_busy)

    @property
    def floor(self) -> Stamp:
        """This node's version or, if nodes here or below refuse that, what they would take."""
        own = self.manifest.stamp if self.manifest else Stamp()
        floors = [self._clash, *self._downstream.floors]
        return reduce(Stamp.join, [floor for floor in floors if not own.reaches(floor)] or [own])

    @property
    def _standing(self) -> Form:
        """The form in which this node wants the next version."""
        context, basis = self._context, self._context.wiring.basis
        if self.setbacks.duty(context).decodes and context.shelf.has_copy(self.name, basis):
            return Form.SKETCH
        if context.setup.is_terminal or context.setup.scheme == "paper":
            return Form.WHOLE
        return Form.WHOLE if self._downstream.takes_whole else Form.SKETCH

    @property
    def _versions(self) -> list[Version]:
        return [*self.earlier, self._newest] if self._newest else []

    def _tagged(self, tag: int) -> Version | None:
        return next((version for version in self._versions if version.tag == tag), None)

    # Acting

    def pump(self) -> None:
        if self.urgent and not self._steps.is_busy:
            self._steps.start(self.urgent.popleft(), exclusive=True)
        for version in [version for version in self.earlier if not version.is_wanted]:
            self._drop(version)
        is_behind = any(version.is_arriving for version in self.earlier)
        versions = deque(self._versions)
        versions.rotate(self._turn)
        for version in versions:
            version.pump(may_open=version is self._newest and not is_behind)
        self._tell(is_behind=is_behind)

    def _drop(self, version: Version) -> None:
        """An earlier version gets no second try. Its wrong digests count against the newest."""
        newest, mismatches = self._newest, version.setbacks.mismatches
        is_unfinished = version.is_due or version.is_incomplete
        if mismatches and is_unfinished and newest and newest is not version:
            newest.setbacks.mismatches = min(mismatches, 2)
            newest.setbacks.retry += 1
        version.restart()
        self.earlier.remove(version)
        self._downstream.withdraw(version.tag)

    def _tell(self, *, is_behind: bool) -> None:
        newest, floor = self._newest, self.floor
        if newest is None and floor == Stamp():
            return
        setbacks, standing = self.setbacks, self._standing
        tag, serial, spans = newest.wish if newest else Wish(0, 0, ())
        done = not newest or (not newest.transfer and (not newest.is_due or bool(setbacks.error)))
        self.upstream.tell(
            Need(
                name=self.name,
                tag=tag,
                serial=serial,
                retry=setbacks.retry,
                spans=spans,
                done=done or is_behind,
                standing=None if is_behind else standing,
                floor=floor,
                earlier=tuple(version.wish for version in self.earlier if version.is_incomplete),
            )
        )
        if newest:
            self._report(newest, standing, done=done)

    def _report(self, newest: Version, standing: Form, *, done: bool) -> None:
        context, setup = self._context, self._context.setup
        is_settled = not (newest.is_incomplete or newest.is_due)
        self.upstream.report(
            Report(
                name=self.name,
                tag=newest.tag,
                node=setup.name,
                stored=setup.is_terminal and is_settled and newest.is_held,
                done=done,
                beat=self._beat,
                percent=newest.transfer.percent if newest.transfer else 0,
                error=newest.setbacks.error,
                needed=newest.needed,
                carried=self.upstream.meter.carried(
                    setup.tails, takes_whole=standing == Form.WHOLE
                ),
                heads=self._downstream.heads,
                down=tuple(p for p in (*setup.tails, *setup.stripes) if p not in context.connected),
            )
        )
