"""All out-neighbours of a node, for one file: what they want, and the packets that go to them."""

from collections.abc import Callable, Iterator
from functools import partial

from _sketchcast_node.coding.forms import Form
from _sketchcast_node.delivery.context import Context
from _sketchcast_node.delivery.outlet import Outlet
from _sketchcast_node.delivery.ports import Job, Send
from _sketchcast_node.delivery.transfer import Transfer
from _sketchcast_node.protocol.manifest import Manifest, Part, Stamp, merged
from _sketchcast_node.protocol.messages import Need, Packet, Withdrawal

_BACKLOG = 3  # packets per link: enough to keep it busy, few enough to let other messages by

Filled = tuple[int, bytes] | Exception
_Outlets = dict[int, Outlet]  # those of one connection, by the tag of their version


class Downstream:
    def __init__(self, name: str, context: Context) -> None:
        self._name, self._context = name, context
        self._manifests: dict[int, Manifest] = {}  # the versions on offer by tag, the newest last
        self._needs: dict[str, Need] = {}
        self._links: dict[str, _Outlets] = {
            head: {} for head in context.setup.stripes if head in context.connected
        }

    def announce(self, manifest: Manifest) -> None:
        self._manifests[manifest.tag] = manifest
        for head, outlets in self._links.items():
            self._context.send(head, manifest)
            outlet = outlets[manifest.tag] = Outlet(manifest)
            if need := self._needs.get(head):
                outlet.push(need, self._context.setup)

    def withdraw(self, tag: int) -> None:
        del self._manifests[tag]
        for head, outlets in self._links.items():
            del outlets[tag]
            if head in self._needs and any(w.tag == tag for w in self._needs[head].earlier):
                self._context.send(head, Withdrawal(self._name, tag))

    def connect(self, head: str) -> None:
        self._links[head] = {tag: Outlet(manifest) for tag, manifest in self._manifests.items()}
        if self._manifests:
            self._context.send(head, next(reversed(self._manifests.values())))

    def disconnect(self, head: str) -> None:
        self._links.pop(head, None)
        self._needs.pop(head, None)

    def hear(self, head: str, need: Need) -> None:
        self._needs[head] = need
        for outlet in self._links[head].values():
            outlet.hear(need)
        for wish in need.earlier:
            if wish.tag not in self._manifests:
                self._context.send(head, Withdrawal(self._name, wish.tag))

    @property
    def heads(self) -> tuple[str, ...]:
        return tuple(self._links)

    @property
    def floors(self) -> list[Stamp]:
        return [need.floor for need in self._needs.values()]

    @property
    def takes_whole(self) -> bool:
        """Whether any of them wants the next version whole."""
        needs = (self._needs.get(head) for head, _ in self._fed())
        return any(need and need.standing == Form.WHOLE for need in needs)

    def demand(self, tag: int) -> dict[Part, int]:
        return merged(*(outlets[tag].wants() for _, outlets in self._fed()))

    def is_done(self, tag: int) -> bool:
        return all(outlets[tag].done for _, outlets in self._fed())

    def serve(self, tag: int, transfer: Transfer, after: Callable[[Filled], None]) -> None:
        """Start a packet for each that has room for one. `after` is called as each is made."""
        context = self._context
        for head, outlets in self._fed():
            outlet = outlets[tag]
            if outlet.reading or context.backlog[head] >= _BACKLOG:
                continue
            if rows := outlet.next_rows(transfer.have):
                (form, segment), start, stop = rows
                serial = outlet.wish.serial
                header = Packet(self._name, tag, serial, form, segment, start, stop, b"")
                outlet.reading = True
                context.backlog[head] += 1
                fill = partial(transfer.fill, head, header, context.wiring.egress[head])
                done = partial(self._filled, head, outlets, header, after)
                context.effects.append(Job("read", fill, done))

    def _filled(
        self,
        head: str,
        outlets: _Outlets,
        header: Packet,
        after: Callable[[Filled], None],
        result: Filled,
    ) -> None:
        if self._links.get(head) is outlets:
            if outlet := outlets.get(header.tag):
                outlet.reading = False
            if isinstance(result, Exception) or not outlet or outlet.wish.serial != header.serial:
                self._context.backlog[head] -= 1
            else:
                stop, packet = result
                outlet.mark_sent((header.form, header.segment), stop)
                self._context.effects.append(Send(head, packet, is_packet=True))
        after(result)

    def _fed(self) -> Iterator[tuple[str, _Outlets]]:
        """The out-neighbours that get any stripes from this node."""
        egress = self._context.wiring.egress
        return ((head, o) for head, o in self._links.items() if len(egress.get(head, ())))
