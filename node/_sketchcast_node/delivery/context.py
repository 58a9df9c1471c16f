"""What all parts of one node's machine share: its setup, its links, the time and its effects."""

from collections import Counter
from dataclasses import dataclass, field

from _sketchcast_node.delivery.effects import CopyWork, Effect, Send, Task
from _sketchcast_node.delivery.packets import PacketSizes
from _sketchcast_node.delivery.ports import Setup, Shelf
from _sketchcast_node.delivery.wiring import Wiring
from _sketchcast_node.protocol.messages import Message, encode


@dataclass
class Context:
    setup: Setup
    wiring: Wiring
    shelf: Shelf
    now: float
    packets: PacketSizes
    connections: dict[str, int] = field(default_factory=dict)  # each has a number of its own
    backlog: Counter[str] = field(default_factory=Counter)  # packets made or queued, not yet sent
    names: dict[int, str] = field(default_factory=dict)  # of the versions in use, by tag
    fetching: set[int] = field(default_factory=set)  # the tags that share the receive window
    busy_since: dict[str, float] = field(default_factory=dict)  # names whose copy is worked on
    effects: list[Effect] = field(default_factory=list)
    _last_number: int = 0

    def new_number(self) -> int:
        """For a connection, a workspace, a slot or a ticket. Never 0, and never used twice."""
        self._last_number += 1
        return self._last_number

    def send(self, peer: str, message: Message) -> int:
        """Queue anything but a packet. Returns its length."""
        data = encode(message)
        self.effects.append(Send(peer, data, is_packet=False))
        return len(data)

    def start(self, task: Task) -> None:
        if isinstance(task.work, CopyWork):
            assert task.name not in self.busy_since
            self.busy_since[task.name] = self.now
        self.effects.append(task)

    def end(self, task: Task) -> None:
        if isinstance(task.work, CopyWork):
            del self.busy_since[task.name]
