"""The state that all files of one node share."""

from collections import Counter
from dataclasses import dataclass, field

from _sketchcast_node.delivery.ports import Effect, Send, Setup, Shelf
from _sketchcast_node.delivery.wiring import Wiring
from _sketchcast_node.protocol.messages import Message, encode


@dataclass
class Context:
    setup: Setup
    wiring: Wiring
    shelf: Shelf
    caching: bool  # δ, unless a user has switched the cache off
    now: float
    connected: set[str] = field(default_factory=set)
    backlog: Counter[str] = field(default_factory=Counter)  # packets made or queued, not yet sent
    # The names and tags of the versions that share the receive window.
    fetching: set[tuple[str, int]] = field(default_factory=set)
    effects: list[Effect] = field(default_factory=list)

    def send(self, peer: str, message: Message) -> int:
        """Queue anything but a packet. Returns its length."""
        data = encode(message)
        self.effects.append(Send(peer, data, is_packet=False))
        return len(data)
