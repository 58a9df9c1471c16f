"""One name at one node: which version is the newest, and which earlier ones still travel.

A terminal finishes the version that it has begun before it turns to the newest. Otherwise one
that is slower than the publisher would never get any. So the nodes above it go on serving that
version beside the newest, or withdraw it if they cannot.

Every event only records what has happened. `pump` then works out afresh what to do.
"""

from collections import deque
from functools import reduce
from typing import NamedTuple

from _sketchcast_node.coding.forms import Form
from _sketchcast_node.delivery import policy
from _sketchcast_node.delivery.context import Context
from _sketchcast_node.delivery.downstream import Downstream
from _sketchcast_node.delivery.effects import Pack, Result
from _sketchcast_node.delivery.update import Phase, Update
from _sketchcast_node.delivery.upstream import Upstream
from _sketchcast_node.protocol.manifest import Manifest, Stamp
from _sketchcast_node.protocol.messages import Answer, Need, Packet, Query, Report, Wish
from _sketchcast_node.protocol.rest import FileState
from _sketchcast_node.schema import Way

MOST_EARLIER = 2  # that a node holds for others. Each may take as much room as the file
_BEAT_SECONDS = 1.0
_STALL_SECONDS = 8.0  # in a fleet, without a byte from the feeds; it doubles each time


class DatasetView(NamedTuple):
    name: str
    newest: Manifest  # that the node has heard of
    held: Manifest | None  # that its copy was verified to be
    state: FileState
    error: str
    way: Way | None  # by which the newest came to this node; None if that was before it started
    bytes: int  # that the newest has cost on the in-links


def _floor(known: Manifest, offered: Manifest | None) -> Stamp:
    """What an offer must reach at a node that knows another version.

    Of two versions with one number neither replaces the other, whatever their eras.
    """
    stamp = known.stamp
    is_twin = offered and offered.stamp.version == stamp.version and offered.tag != known.tag
    return stamp._replace(version=stamp.version + 1) if is_twin else stamp


class Dataset:
    def __init__(self, name: str, context: Context) -> None:
        self.name, self._context = name, context
        self.newest: Update | None = None
        self.earlier: list[Update] = []
        self.downstream = Downstream(context)
        self._turn = 0  # which version is first at the links
        self._has_moved = False  # since the last beat
        self._begin_reporting()

    def _begin_reporting(self) -> None:
        self.upstream = Upstream(self._context)
        self._beat, self._beat_at = 0, self._context.now
        self._heard_at, self._patience, self._has_stalled = self._context.now, _STALL_SECONDS, False

    # Events

    def adopt(self, manifest: Manifest, *, is_news: bool = True) -> None:
        if old := self.newest:
            self.earlier.append(old)
            has_room = old.is_arriving or len(self.earlier) <= MOST_EARLIER
            if not (has_room and old.may_outlast(manifest)):
                self._drop(old)
        self.newest = Update(manifest, self._context, self.downstream, is_news=is_news)
        self._context.names[self.newest.tag] = self.name
        self._begin_reporting()
        self.downstream.announce(manifest)

    def hear_manifest(self, tail: str, manifest: Manifest, length: int) -> None:
        mine = self.manifest
        if mine is None or manifest.stamp.follows(mine.stamp):
            self.adopt(manifest)
        elif manifest.tag != mine.tag:
            if manifest.stamp.reaches(mine.stamp) or manifest.stamp.era > mine.stamp.era:
                self.upstream.refuse(tail, _floor(mine, manifest), mine)
            return
        self.upstream.hear_manifest(tail, length)

    def hear_packet(self, tail: str, packet: Packet | Answer, length: int) -> None:
        update = self._tagged(packet.tag)
        if isinstance(packet, Packet):
            update.hear_packet(tail, packet)
            way: Way | None = "whole" if packet.form == Form.WHOLE else "sketch"
        else:
            slot = update.hear_answer(tail, packet)
            way = None if slot is None else "compressed" if slot.is_bare else "aligned"
        self._heard_at = self._context.now
        if update is self.newest:
            self.upstream.meter.count(tail, length, way, upstream=False)

    def hear_withdrawal(self, tail: str, tag: int) -> None:
        update = self._tagged(tag)
        is_lacking = update.is_incomplete or update.is_waiting
        if update in self.earlier and is_lacking and tail in self._context.wiring.feeds:
            self._drop(update)

    def hear_need(self, head: str, need: Need) -> None:
        self.downstream.hear_need(head, need)
        for update in self._updates:
            if update.tag == need.newest.tag:
                update.hear_retry(need.retry)

    def hear_query(self, head: str, query: Query) -> None:
        self.downstream.hear_query(head, query)

    def hear_report(self, head: str, report: Report, length: int) -> None:
        if self.newest and report.tag == self.newest.tag:
            self.upstream.reports.add(report, self._context.now, head, length)

    def finish(self, result: Result) -> None:
        self._has_moved |= not isinstance(result.value, Exception)
        if isinstance(result.task.work, Pack):
            self.downstream.packed(result.task.work, result.value)
        for update in self._updates:
            if update.tag == result.task.tag:
                update.finish(result)

    def connect(self, peer: str) -> None:
        if peer in self._context.setup.stripes:
            self.downstream.connect(peer)
        elif peer in self._context.wiring.feeds:
            self.refeed()

    def disconnect(self, peer: str) -> None:
        self.downstream.disconnect(peer)
        self.upstream.disconnect(peer)

    def refeed(self) -> None:
        self._heard_at = self._context.now
        for update in self._updates:
            update.refeed()

    def restart(self) -> None:
        for update in self._updates:
            update.restart()

    def pass_turn(self) -> None:
        self._turn += 1

    def trickle(self) -> None:
        """Part of a packet has come from a feed. On a slow link, that is all the progress seen."""
        if self._is_waiting:
            self._has_moved, self._heard_at = True, self._context.now

    def tick(self) -> None:
        context, now = self._context, self._context.now
        if self.newest and now - self._beat_at >= _BEAT_SECONDS:
            # Work on a large copy shows no progress until it ends, which a slow disk delays.
            longest = 30 + max(update.manifest.size for update in self._updates) / 10e6
            is_working = now - context.busy_since.get(self.name, now - longest - 1) < longest
            if (self._has_moved or is_working) and self.is_open and not self.newest.setbacks.error:
                self._beat += 1
            self._beat_at, self._has_moved = now, False
        if not (context.setup.notary and self._is_waiting):
            self._heard_at = now
        elif now - self._heard_at > self._patience:
            self._heard_at, self._patience, self._has_stalled = now, 2 * self._patience, True

    def take_suspicion(self) -> bool:
        """Whether some feed has sent wrong bytes, or in a fleet none, since the last call."""
        stalled, self._has_stalled = self._has_stalled, False
        return any([stalled, *(update.setbacks.take_suspicion() for update in self._updates)])

    # State

    @property
    def manifest(self) -> Manifest | None:
        return self.newest.manifest if self.newest else None

    @property
    def is_open(self) -> bool:
        return any(update.is_open for update in self._updates)

    @property
    def is_idle(self) -> bool:
        is_at_rest = all(update.phase == Phase.REST for update in self._updates)
        return is_at_rest and self.name not in self._context.busy_since

    @property
    def floor(self) -> Stamp:
        """This node's version or, if nodes below refuse that, what they would take."""
        own = self.manifest.stamp if self.manifest else Stamp()
        floors = self.downstream.floors
        if self._context.setup.notary:
            floors = [_floor(witness, self.manifest) for witness in self.downstream.witnesses]
        return reduce(Stamp.join, [floor for floor in floors if not own.reaches(floor)] or [own])

    @property
    def _witness(self) -> Manifest | None:
        """In a fleet: a version below that this node's would not replace, or else its own."""
        if not self._context.setup.notary:
            return None
        own = self.manifest.stamp if self.manifest else Stamp()
        ahead = (w for w in self.downstream.witnesses if not own.reaches(_floor(w, self.manifest)))
        return next(ahead, self.manifest)

    @property
    def view(self) -> DatasetView:
        newest, shelf, meter = self.newest, self._context.shelf, self.upstream.meter
        assert newest
        state: FileState
        if newest.setbacks.error:
            state = "failed"
        elif newest.is_held:
            state = "current"
        elif not self.is_idle:
            state = "updating"
        else:
            state = "lapsed" if shelf.has_copy(self.name) else "absent"
        way = newest.way if state == "current" and self._context.setup.is_terminal else meter.way
        held = shelf.held(self.name)
        return DatasetView(
            self.name, newest.manifest, held, state, newest.setbacks.error, way, meter.total
        )

    @property
    def _updates(self) -> list[Update]:
        return [*self.earlier, self.newest] if self.newest else []

    @property
    def _is_waiting(self) -> bool:
        return any(update.is_waiting for update in self._updates)

    @property
    def _is_behind(self) -> bool:
        """The newest has to wait: for this terminal, or for all those below this relay."""
        if any(update.is_arriving for update in self.earlier):
            return True
        is_passing = any(update.is_incomplete for update in self.earlier)
        is_begun = self.newest is not None and self.newest.is_open
        return is_passing and self.downstream.are_behind and not is_begun

    def _tagged(self, tag: int) -> Update:
        return next(update for update in self._updates if update.tag == tag)

    # Acting

    def pump(self) -> None:
        for update in [update for update in self.earlier if not update.is_wanted]:
            self._drop(update)
        is_behind = self._is_behind
        updates = deque(self._updates)
        updates.rotate(self._turn)
        for update in updates:
            update.pump(may_open=update is self.newest and not is_behind)
        if any(not update.is_open for update in self.earlier):
            self.pump()  # one has just come to rest, and nothing else may bring another pump
        else:
            self._tell(is_behind=is_behind)

    def _drop(self, update: Update) -> None:
        is_unfinished = update.phase == Phase.DUE or update.is_incomplete
        if self.newest and self.newest is not update and is_unfinished:
            self.newest.setbacks.inherit(update.setbacks.trouble)
        update.restart()
        self.earlier.remove(update)
        self.downstream.withdraw(update.tag)
        del self._context.names[update.tag]

    def _tell(self, *, is_behind: bool) -> None:
        context, newest, floor = self._context, self.newest, self.floor
        if newest is None and floor == Stamp():
            return
        duty = newest.duty if newest else policy.Duty(owes=policy.stores(context.setup, self.name))
        takes_whole = self.downstream.takes_whole
        push = policy.push_form(context, self.name, duty, heads_take_whole=takes_whole)
        done = (
            not newest
            or newest.phase == Phase.REST
            or (not newest.is_open and bool(newest.setbacks.error))
        )
        self.upstream.tell(
            Need(
                name=self.name,
                newest=newest.wish if newest else Wish(),
                earlier=tuple(update.wish for update in self.earlier if update.may_need_feeds),
                retry=newest.setbacks.trouble.retry if newest else 0,
                done=done or is_behind,
                push=None if is_behind else push,
                floor=floor,
                witness=self._witness,
            )
        )
        for update in self._updates:
            self.upstream.ask(update, is_newest=update is newest)
        if newest:
            self._report(newest, duty, push, done=done)

    def _report(self, newest: Update, duty: policy.Duty, push: Form, *, done: bool) -> None:
        context, setup = self._context, self._context.setup
        is_settled = newest.phase in (Phase.HOLD, Phase.REST)
        neighbours = (*setup.tails, *setup.stripes)
        report = Report(
            tag=newest.tag,
            node=setup.name,
            stored=duty.owes and is_settled and newest.is_held,
            done=done,
            beat=self._beat,
            error=newest.setbacks.error,
            needed=newest.needed,
            heads=self.downstream.heads,
            down=tuple(peer for peer in neighbours if peer not in context.connections),
        )
        if self.upstream.is_news(report):
            carried = self.upstream.meter.carried(setup.tails, takes_whole=push == Form.WHOLE)
            self.upstream.add_own(report._replace(percent=newest.percent, carried=carried))
        self.upstream.pass_reports_on()
