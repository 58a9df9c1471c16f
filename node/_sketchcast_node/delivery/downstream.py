"""The out-neighbours of a node, for one name: what they want, and the packets that go to them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, zip_longest

from _sketchcast_node.alignment.dialogue import Question
from _sketchcast_node.coding.forms import Form
from _sketchcast_node.delivery.context import Context
from _sketchcast_node.delivery.effects import Pack, Send
from _sketchcast_node.delivery.exchange import SMALL_BYTES, Slot
from _sketchcast_node.delivery.transfer import pushed
from _sketchcast_node.errors import ProtocolError
from _sketchcast_node.protocol.manifest import Manifest, Part, Stamp, merged
from _sketchcast_node.protocol.messages import (
    MAX_OPEN_QUERIES,
    Answer,
    Need,
    Packet,
    Query,
    Span,
    Wish,
    Withdrawal,
)

_BACKLOG = 3  # packets per link: enough to keep it busy, few enough to let other messages by

_Due = tuple[Packet | Answer, int, int]  # a header, the row at which it may stop, and its slot


@dataclass
class _Request:
    """A query that is not yet answered in full."""

    question: Question
    is_bare: bool
    sent: int = 0
    rows: int = 0  # of the answer that is being sent


class _Outlet:
    """What one neighbour wants of one version, and has been sent, on its present connection."""

    def __init__(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self.wish = Wish(manifest.tag)
        self.done = False
        self.packing = False  # a packet is being made
        self.requests: dict[int, _Request] = {}  # by the id of the query, the oldest first
        self._sent: dict[Part, int] = {}
        self._answered_last = False

    def hear_need(self, need: Need) -> None:
        wishes = (need.newest, *need.earlier)
        if wish := next((wish for wish in wishes if wish.tag == self.wish.tag), None):
            if wish.serial != self.wish.serial:
                self._sent, self.requests = {}, {}
            self.wish, self.done = wish, need.done and wish is need.newest
        elif not self._manifest.stamp.reaches(need.floor):  # it is ahead, and will never ask
            self.wish, self.done = self.wish._replace(spans=()), True
        if self.done:
            self.requests = {}

    def hear_query(self, query: Query) -> None:
        # Twice the sender's limit, as it gives up a query without saying so.
        if len(self.requests) >= 2 * MAX_OPEN_QUERIES:
            raise ProtocolError(f"more than {MAX_OPEN_QUERIES} queries are open")
        self.requests[query.id] = _Request(Question(query.text, query.most), query.bare)

    def wants(self) -> dict[Part, int]:
        """The parts that are not yet sent in full, and their lengths."""
        lengths = {}
        for span in self.wish.spans:
            part = span.form, span.segment
            if self._next_row(span) < (rows := min(span.wanted, self._manifest.most_rows(part))):
                lengths[part] = rows
        return lengths

    def next_due(self, have: Mapping[Part, int], slots: Mapping[Question, Slot]) -> _Due | None:
        """Rows and answers take turns."""
        rows, answer = self._due_rows(have), self._due_answer(slots)
        self._answered_last = bool(answer) and not (rows and self._answered_last)
        return answer if self._answered_last else rows

    def mark_sent(self, header: Packet | Answer, stop: int) -> bool:
        """False if the neighbour no longer wants this packet."""
        if isinstance(header, Packet):
            if header.serial == self.wish.serial:
                self._sent[header.form, header.segment] = stop
            return header.serial == self.wish.serial
        if request := self.requests.get(header.id):
            request.sent = stop
            if stop >= request.rows:
                del self.requests[header.id]
        return request is not None

    def _due_rows(self, have: Mapping[Part, int]) -> _Due | None:
        tag, serial, spans = self.wish
        for span in spans:
            start = self._next_row(span)
            stop = min(span.allowed, span.wanted, have.get((span.form, span.segment), 0))
            if start < stop:
                return Packet(tag, span.form, stop, serial, span.segment, start), stop, 0
        return None

    def _due_answer(self, slots: Mapping[Question, Slot]) -> _Due | None:
        ready = [
            (number, request, slot)
            for number, request in self.requests.items()
            if (slot := slots.get(request.question))
            and (request.sent < slot.have or slot.is_complete)
        ]
        if not ready:
            return None
        number, request, slot = min(ready, key=lambda each: (each[2].size or 0) > SMALL_BYTES)
        request.rows = slot.rows
        start = min(request.sent, slot.have)
        header = Answer(self.wish.tag, number, slot.size or 0, slot.check, start)
        return header, slot.have, slot.number

    def _next_row(self, span: Span) -> int:
        return self._sent.get((span.form, span.segment), span.start)


class Downstream:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._manifests: dict[int, Manifest] = {}  # the versions on offer by tag, the newest last
        self._needs: dict[str, Need] = {}
        self._links: dict[str, dict[int, _Outlet]] = {
            head: {} for head in context.setup.stripes if head in context.connections
        }

    # Events

    def announce(self, manifest: Manifest) -> None:
        """Each link starts with what its head asked for in advance, by its last need."""
        self._manifests[manifest.tag] = manifest
        for head, outlets in self._links.items():
            self._context.send(head, manifest)
            outlet = outlets[manifest.tag] = _Outlet(manifest)
            if need := self._needs.get(head):
                if need.push is not None:
                    spans = pushed(self._context, manifest, need.push)
                    outlet.wish = outlet.wish._replace(spans=spans)
                outlet.hear_need(need)

    def withdraw(self, tag: int) -> None:
        del self._manifests[tag]
        for head, outlets in self._links.items():
            del outlets[tag]
            if head in self._needs and any(w.tag == tag for w in self._needs[head].earlier):
                self._context.send(head, Withdrawal(tag))

    def connect(self, head: str) -> None:
        self._links[head] = {tag: _Outlet(manifest) for tag, manifest in self._manifests.items()}
        if self._manifests:
            self._context.send(head, next(reversed(self._manifests.values())))

    def disconnect(self, head: str) -> None:
        self._links.pop(head, None)
        self._needs.pop(head, None)

    def hear_need(self, head: str, need: Need) -> None:
        earlier = tuple(map(self._checked, need.earlier))
        need = self._needs[head] = need._replace(newest=self._checked(need.newest), earlier=earlier)
        for outlet in self._links[head].values():
            outlet.hear_need(need)
        for wish in need.earlier:
            if wish.tag not in self._manifests:
                self._context.send(head, Withdrawal(wish.tag))

    def _checked(self, wish: Wish) -> Wish:
        """A fleet's node keeps no spans of a version that it lacks.

        The head repeats them once it is told of that version, as it then drops its witness.
        """
        manifest = self._manifests.get(wish.tag)
        if manifest and len(wish.spans) > len(Form) * manifest.layout.segments:
            raise ProtocolError("a need names more parts than the version has")
        return wish._replace(spans=()) if manifest is None and self._context.setup.notary else wish

    def hear_query(self, head: str, query: Query) -> None:
        self._links[head][query.tag].hear_query(query)

    def packed(self, pack: Pack, result: tuple[int, bytes] | Exception) -> None:
        context = self._context
        if context.connections.get(pack.head) != pack.connection:
            return
        if outlet := self._links[pack.head].get(pack.header.tag):
            outlet.packing = False
            if not isinstance(result, Exception) and outlet.mark_sent(pack.header, result[0]):
                context.effects.append(Send(pack.head, result[1], is_packet=True))
                context.packets.count(pack.head, len(result[1]))
                return
        context.backlog[pack.head] -= 1

    # State

    @property
    def heads(self) -> tuple[str, ...]:
        return tuple(self._links)

    @property
    def floors(self) -> list[Stamp]:
        return [need.floor for need in self._needs.values()]

    @property
    def witnesses(self) -> list[Manifest]:
        return [need.witness for need in self._needs.values() if need.witness]

    @property
    def takes_whole(self) -> bool:
        """Whether any of them wants the next version whole."""
        needs = (self._needs.get(head) for head, _ in self._fed())
        return any(need and need.push == Form.WHOLE for need in needs)

    @property
    def are_behind(self) -> bool:
        """Whether all of them are finishing an earlier version, and want nothing pushed."""
        needs = (self._needs.get(head) for head, _ in self._fed())
        return all(need and need.push is None for need in needs)

    def demand(self, tag: int) -> dict[Part, int]:
        return merged(*(outlets[tag].wants() for _, outlets in self._fed()))

    def questions(self, tag: int) -> dict[Question, bool]:
        """Each neighbour's first, then each one's second, so that none holds up the others."""
        queues = (outlets[tag].requests.values() for _, outlets in self._fed())
        return {r.question: r.is_bare for r in chain.from_iterable(zip_longest(*queues)) if r}

    def is_done(self, tag: int) -> bool:
        return all(outlets[tag].done for _, outlets in self._fed())

    # Acting

    def serve(
        self, tag: int, have: Mapping[Part, int], slots: Mapping[Question, Slot]
    ) -> Iterator[Pack]:
        """A packet to make for each that has room for one."""
        context = self._context
        for head, outlets in self._fed():
            outlet = outlets[tag]
            has_room = not outlet.packing and context.backlog[head] < _BACKLOG
            if has_room and (due := outlet.next_due(have, slots)):
                outlet.packing = True
                context.backlog[head] += 1
                mix = context.wiring.egress[head]
                most = context.packets.most_bytes(head, context.setup.packet_bytes[head])
                yield Pack(head, context.connections[head], *due, mix, most)

    def _fed(self) -> Iterator[tuple[str, dict[int, _Outlet]]]:
        """The out-neighbours that get any stripes from this node."""
        egress = self._context.wiring.egress
        return ((head, o) for head, o in self._links.items() if len(egress.get(head, ())))
