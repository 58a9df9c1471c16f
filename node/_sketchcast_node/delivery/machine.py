"""The entry point of delivery: events go in, and `drain` gives what is to be done about them."""

from collections.abc import Callable, Mapping
from functools import partial

from _sketchcast_node.delivery.channel import Channel
from _sketchcast_node.delivery.context import Context
from _sketchcast_node.delivery.origin import Origin
from _sketchcast_node.delivery.ports import Effect, Job, Note, Setup, Shelf
from _sketchcast_node.delivery.publication import Publication
from _sketchcast_node.delivery.wiring import Wiring
from _sketchcast_node.errors import ProtocolError, SketchcastError
from _sketchcast_node.limits import MAX_FILES, MAX_NODES
from _sketchcast_node.protocol.manifest import Manifest
from _sketchcast_node.protocol.messages import Ask, Message, Need, Offer, Packet, Report, Withdrawal

# How long an in-link may be down before its stripes are asked of another: time for a restart.
GRACE_SECONDS = 3.0


class Delivery:
    """One node under one plan.

    `inputs` holds the planned stripes of each in-link as last heard, and `save_inputs` stores
    them, blocking. With them a restarted node keeps its code even if an in-neighbour is down.
    """

    def __init__(
        self,
        setup: Setup,
        shelf: Shelf,
        *,
        caching: bool,
        inputs: Mapping[str, bytes],
        save_inputs: Callable[[dict[str, bytes]], None],
        now: float,
    ) -> None:
        self.setup, self.wiring = setup, Wiring(setup, inputs)
        self._context = Context(setup, self.wiring, shelf, caching, now)
        self.channels: dict[str, Channel] = {}
        self._origins: dict[str, Origin] = {}
        self._silent_since = dict.fromkeys(setup.tails, now)  # in-links that have made no offer
        self._told: dict[str, Offer | Ask] = {}
        self._saved, self._save, self._saving = dict(inputs), save_inputs, False
        for manifest in shelf.manifests():
            self._channel(manifest.name).adopt(manifest, is_news=False)
        self._pump_all()

    @property
    def is_ready(self) -> bool:
        """Every link is up, and the in-links bring the rank that this node needs."""
        basis, setup = self.wiring.basis, self.setup
        has_rank = basis is not None and (setup.is_source or not len(basis) or self.wiring.feeds)
        linked = self._context.connected >= set(setup.stripes) and not self._silent_since
        return bool(has_rank) and linked

    @property
    def caching(self) -> bool:
        return self._context.caching

    def drain(self) -> list[Effect]:
        for origin in self._origins.values():
            origin.advance()
        effects, self._context.effects = self._context.effects, []
        return effects

    def connect(self, peer: str) -> None:
        self._context.connected.add(peer)
        self._tell_code()
        for channel in self.channels.values():
            channel.connect(peer)
        self._pump_all()

    def disconnect(self, peer: str) -> None:
        self._context.connected.discard(peer)
        self._context.backlog.pop(peer, None)
        self._told.pop(peer, None)
        if peer in self.setup.tails:
            self._silent_since.setdefault(peer, self._context.now)
        else:
            self.wiring.hear_ask(peer, Ask(b""))
        for channel in self.channels.values():
            channel.disconnect(peer)
        self._rewire()

    def receive(self, peer: str, message: Message, length: int) -> None:
        """Raises ProtocolError if the message has no place on that link."""
        from_tail = peer in self.setup.tails
        match message:
            case Offer() if from_tail:
                self.wiring.hear_offer(peer, message)
                self._silent_since.pop(peer, None)
                self._rewire()
                return
            case Ask() if not from_tail:
                self.wiring.hear_ask(peer, message)
                self._rewire()
                return
            case Manifest() if from_tail:
                channel = self._channel(message.name, ProtocolError)
                channel.hear_manifest(peer, message, length)
            case Need() if not from_tail:
                channel = self._channel(message.name, ProtocolError)
                channel.hear_need(peer, message)
            case Packet() if from_tail and message.name in self.channels:
                channel = self.channels[message.name]
                channel.hear_packet(peer, message, length)
            case Withdrawal() if from_tail and message.name in self.channels:
                channel = self.channels[message.name]
                channel.hear_withdrawal(peer, message.tag)
            case Report() if not from_tail and message.name in self.channels:
                channel = self.channels[message.name]
                if len(channel.upstream.reports.of) > MAX_NODES:
                    raise ProtocolError(f"reports came from more than {MAX_NODES} nodes")
                channel.hear_report(message)
            case _:
                raise ProtocolError(f"a {type(message).__name__} is out of place on this link")
        channel.pump()

    def sent(self, peer: str) -> None:
        """A packet has left on the peer's present connection."""
        self._context.backlog[peer] -= 1
        active = [channel for channel in self.channels.values() if channel.is_transferring]
        for channel in active:
            channel.pump()
        if active:  # files, and the versions of each, take turns at the link
            active[0].pass_turn()
            self.channels[active[0].name] = self.channels.pop(active[0].name)

    def tick(self, now: float) -> None:
        """Call a few times a second."""
        self._context.now = now
        lost = {tail for tail, since in self._silent_since.items() if now > since + GRACE_SECONDS}
        failing = not self.setup.is_source and any(
            channel.setbacks.shunned_until > now for channel in self.channels.values()
        )
        if (lost, failing) != (self.wiring.lost, self.wiring.failing):
            self.wiring.lost, self.wiring.failing = lost, failing
            self._rewire()
        for channel in self.channels.values():
            if not channel.is_idle:
                channel.tick()
                channel.pump()

    def publish(self, name: str, publication: Publication) -> None:
        self._channel(name)
        self._origins[name].publish(publication)

    def recheck(self, name: str) -> None:
        """Somebody else has changed or removed the copy."""
        if channel := self.channels.get(name):
            self._context.effects.append(Note(f"{name!r} was changed on disk; checking it", True))
            channel.restart()
            channel.pump()

    def set_caching(self, caching: bool) -> None:
        if caching != self._context.caching:
            self._context.caching = caching
            for channel in self.channels.values():
                channel.restart()
            self._pump_all()

    def _channel(self, name: str, refusal: type[SketchcastError] = SketchcastError) -> Channel:
        if name not in self.channels:
            if len(self.channels) >= MAX_FILES:
                raise refusal(f"a cluster holds at most {MAX_FILES} files")
            self.channels[name] = Channel(name, self._context)
            if self.setup.is_source:
                self._origins[name] = Origin(self.channels[name], self._context)
        return self.channels[name]

    def _rewire(self) -> None:
        wiring, context = self.wiring, self._context
        basis, feeds, asks = wiring.basis, wiring.feeds, wiring.asks
        wiring.update()
        rebased = (None if basis is None else basis.tobytes()) != (
            None if wiring.basis is None else wiring.basis.tobytes()
        )
        for channel in self.channels.values():
            if rebased and (channel.is_transferring or context.caching):
                channel.restart()
            if wiring.feeds != feeds:
                channel.refeed()
        for tail, ask in wiring.asks.items():
            if ask.extra and ask != asks.get(tail):
                count = len(ask.extra) // (2 * self.setup.g)
                context.effects.append(Note(f"short of rank: asks {tail} for {count} more stripes"))
        self._tell_code()
        self._save_inputs()
        self._pump_all()

    def _tell_code(self) -> None:
        for peer, message in (self.wiring.offers | self.wiring.asks).items():
            if peer in self._context.connected and self._told.get(peer) != message:
                self._told[peer] = message
                self._context.send(peer, message)

    def _save_inputs(self) -> None:
        def saved(_: object) -> None:  # a failure costs at most a detour after a restart
            self._saving = False
            self._save_inputs()

        inputs = self.wiring.planned_inputs
        if self.setup.is_relay and inputs != self._saved and not self._saving:
            self._saved, self._saving = inputs, True
            self._context.effects.append(Job("save", partial(self._save, inputs), saved))

    def _pump_all(self) -> None:
        for channel in self.channels.values():
            channel.pump()
