"""All out-neighbours of a node, for one file: what they want, and the packets that go to them."""

from collections.abc import Callable, Iterator
from functools import partial

from sketchcast._node.coding.forms import Form
from sketchcast._node.delivery.context import Context
from sketchcast._node.delivery.manifest import Manifest, Part, Stamp, merged
from sketchcast._node.delivery.messages import Need, Packet
from sketchcast._node.delivery.outlet import Outlet
from sketchcast._node.delivery.ports import Job, Send
from sketchcast._node.delivery.transfer import Transfer

_BACKLOG = 3  # packets per link: enough to keep it busy, few enough to let other messages by

Filled = tuple[int, bytes] | Exception


class Downstream:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._manifest: Manifest | None = None
        self._outlets = {h: Outlet() for h in context.setup.stripes if h in context.connected}

    def announce(self, manifest: Manifest) -> None:
        self._manifest = manifest
        for head in self._outlets:
            self._announce_to(head)

    def connect(self, head: str) -> None:
        self._outlets[head] = Outlet()
        self._announce_to(head)

    def disconnect(self, head: str) -> None:
        self._outlets.pop(head, None)

    def hear(self, head: str, need: Need) -> None:
        self._outlets[head].hear(need)

    @property
    def heads(self) -> tuple[str, ...]:
        return tuple(self._outlets)

    @property
    def floors(self) -> list[Stamp]:
        return [outlet.heard.floor for outlet in self._outlets.values() if outlet.heard]

    @property
    def demand(self) -> dict[Part, int]:
        return merged(*(outlet.wants() for _, outlet in self._fed()))

    @property
    def is_done(self) -> bool:
        return all(outlet.done for _, outlet in self._fed())

    @property
    def takes_whole(self) -> bool:
        """Whether any of them wants the next version whole."""
        return any(o.heard and o.heard.standing == Form.WHOLE for _, o in self._fed())

    def serve(self, transfer: Transfer, after: Callable[[Filled], None]) -> None:
        """Start a packet for each that has room for one. `after` is called as each is made."""
        context = self._context
        for head, outlet in self._fed():
            if outlet.reading or context.backlog[head] >= _BACKLOG or not outlet.need:
                continue
            if rows := outlet.next_rows(transfer.have):
                (form, segment), start, stop = rows
                need = outlet.need
                header = Packet(need.name, need.tag, need.serial, form, segment, start, stop, b"")
                outlet.reading = True
                context.backlog[head] += 1
                fill = partial(transfer.fill, head, header, context.wiring.egress[head])
                done = partial(self._filled, head, outlet, header, after)
                context.effects.append(Job("read", fill, done))

    def _filled(
        self,
        head: str,
        outlet: Outlet,
        header: Packet,
        after: Callable[[Filled], None],
        result: Filled,
    ) -> None:
        outlet.reading = False
        if self._outlets.get(head) is outlet:
            stream = outlet.need and (outlet.need.tag, outlet.need.serial)
            if isinstance(result, Exception) or stream != (header.tag, header.serial):
                self._context.backlog[head] -= 1
            else:
                stop, packet = result
                outlet.mark_sent((header.form, header.segment), stop)
                self._context.effects.append(Send(head, packet, is_packet=True))
        after(result)

    def _announce_to(self, head: str) -> None:
        if self._manifest:
            self._context.send(head, self._manifest)
            self._outlets[head].announce(self._manifest, self._context.setup)

    def _fed(self) -> Iterator[tuple[str, Outlet]]:
        """The out-neighbours that get any stripes from this node."""
        egress = self._context.wiring.egress
        return ((head, o) for head, o in self._outlets.items() if len(egress.get(head, ())))
