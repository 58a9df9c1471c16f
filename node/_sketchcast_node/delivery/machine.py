"""The entry point of delivery: events go in, and `drain` gives what is to be done about them.

One machine lives as long as its node. It takes new neighbours and plans through `configure`.

The frequent events, such as packets and queries, are only recorded. `drain` acts on them all at
once, so a busy node does less work for each.
"""

from collections.abc import Iterable, Mapping

from _sketchcast_node.delivery.context import Context
from _sketchcast_node.delivery.dataset import Dataset, DatasetView
from _sketchcast_node.delivery.effects import (
    Conclusion,
    CopyWork,
    Effect,
    Install,
    Note,
    Relabel,
    Result,
    SaveInputs,
    Task,
)
from _sketchcast_node.delivery.packets import PacketSizes
from _sketchcast_node.delivery.ports import Setup, Shelf
from _sketchcast_node.delivery.publication import ConflictError, Outcome, Publication
from _sketchcast_node.delivery.source import Source, TerminalView
from _sketchcast_node.delivery.wiring import Wiring
from _sketchcast_node.errors import ProtocolError
from _sketchcast_node.limits import MAX_FILES, MAX_NAMES
from _sketchcast_node.protocol.manifest import Manifest
from _sketchcast_node.protocol.messages import (
    Answer,
    Message,
    Need,
    Offer,
    Packet,
    Query,
    Report,
    Shortfall,
    Withdrawal,
)


class Delivery:
    """`inputs` holds the planned stripes of each in-link, as last given in a SaveInputs."""

    def __init__(self, setup: Setup, shelf: Shelf, inputs: Mapping[str, bytes], now: float) -> None:
        self.wiring = Wiring(setup, inputs, now)
        self._context = Context(setup, self.wiring, shelf, now, PacketSizes(now))
        self.datasets: dict[str, Dataset] = {}
        self._sources: dict[str, Source] = {}
        self._active: dict[str, Dataset] = {}  # those that are not idle, the next in turn first
        self._due: dict[str, Dataset] = {}  # those with events that are recorded, and no more
        self._has_sent = False  # since the last drain
        self._touched: set[str] = set()
        self._told: dict[str, Offer | Shortfall] = {}
        self._saved, self._is_saving = dict(inputs), False
        for manifest in shelf.manifests():
            self._adopt_stored(manifest)
        self._pump(self.datasets.values())

    # State

    @property
    def setup(self) -> Setup:
        return self._context.setup

    @property
    def is_ready(self) -> bool:
        """Every link is up, and the in-links bring the rank that this node needs."""
        return self.wiring.is_ready and self._context.connections.keys() >= set(self.setup.stripes)

    def view(self, name: str) -> DatasetView | None:
        dataset = self.datasets.get(name)
        return dataset.view if dataset and dataset.manifest else None

    def views(self) -> list[DatasetView]:
        """By name, and with those that were removed."""
        return [view for name in sorted(self.datasets) if (view := self.view(name))]

    def terminals(self, name: str) -> dict[str, TerminalView]:
        """At the source: how far each terminal is with the newest version."""
        return self._sources[name].terminals if name in self._sources else {}

    def refusal(self, name: str) -> ConflictError | None:
        """Why there is no room for this name."""
        manifests = [dataset.manifest for dataset in self.datasets.values() if dataset.manifest]
        present = {manifest.name for manifest in manifests if manifest.kind != "removed"}
        present |= {name for name, source in self._sources.items() if not source.is_idle}
        if name not in present and len(present) >= MAX_FILES:
            return ConflictError(f"a cluster holds at most {MAX_FILES} files; remove some")
        if self.view(name) is None and len(manifests) >= MAX_NAMES:
            return ConflictError(
                f"a cluster remembers at most {MAX_NAMES} names, with those that were removed;"
                " publish under one of them, or put many files in a folder"
            )
        return None

    def take_touched(self) -> set[str]:
        """The names whose view may have changed since the last call."""
        touched, self._touched = self._touched, set()
        return touched

    def drain(self) -> list[Effect]:
        if due := self._active | self._due if self._has_sent else self._due:
            self._pump(due.values())
        if self._has_sent and self._active:  # names, and the versions of each, take turns
            name = next(iter(self._active))
            self._active[name] = self._active.pop(name)
            self._active[name].pass_turn()
        self._has_sent = False
        effects, self._context.effects = self._context.effects, []
        return effects

    # Events from the links

    def connect(self, peer: str) -> None:
        self._context.connections[peer] = self._context.new_number()
        self._tell_code()
        for dataset in self.datasets.values():
            dataset.connect(peer)
        self._pump(self.datasets.values())

    def disconnect(self, peer: str) -> None:
        self._drop_link(peer)
        self._rewire()

    def receive(self, peer: str, message: Message, length: int) -> None:
        """Raises ProtocolError if the message has no place on that link."""
        if peer not in self._context.connections:
            return  # it is a neighbour no longer
        if peer not in self.setup.tails:
            self._hear_head(peer, message, length)
            return
        try:
            self._hear_tail(peer, message, length)
        except ProtocolError:
            if self.setup.notary:  # or it could come back again and again, and never be replaced
                self.wiring.avoid([peer])
            raise

    def sent(self, peer: str) -> None:
        """A packet has left on the peer's present connection."""
        self._context.backlog[peer] -= 1
        self._has_sent = True

    def trickle(self, peer: str) -> None:
        """Part of a long message has come."""
        for dataset in self._active.values() if peer in self.wiring.feeds else ():
            dataset.trickle()

    # Other events

    def configure(self, setup: Setup) -> None:
        """Any change but of the node's name or role. A new neighbour still has to `connect`."""
        old, context = self.setup, self._context
        for peer in list(context.connections):
            if (peer in setup.tails, peer in setup.stripes) != (
                peer in old.tails,
                peer in old.stripes,
            ):
                self._drop_link(peer)
        for gone in set(old.terminals) - set(setup.terminals):  # another may come to have its name
            for dataset in self.datasets.values():
                dataset.upstream.reports.drop(gone)
        context.setup = setup
        self.wiring.configure(setup)
        terms = [(each.scheme, each.caching, each.only) for each in (old, setup)]
        self._rewire(restart=terms[0] != terms[1])

    def finish(self, result: Result) -> None:
        task = result.task
        self._context.end(task)
        if isinstance(task.work, SaveInputs):  # a failure costs at most a detour after a restart
            self._is_saving = False
            self._save_inputs()
            return
        if isinstance(task.work, Install | Relabel):
            self._sources[task.name].finish(task.work, result.value)
        else:
            self.datasets[task.name].finish(result)
        if isinstance(task.work, CopyWork):
            self._pump([self.datasets[task.name]])
        else:
            self._due[task.name] = self.datasets[task.name]

    def tick(self, now: float) -> None:
        """Call a few times a second."""
        self._context.now = now
        self._context.packets.tick(now)
        failing = not self.setup.is_source and any(
            dataset.newest and dataset.newest.setbacks.shunned_until > now
            for dataset in self.datasets.values()
        )
        if self.wiring.tick(now, failing=failing):
            self._rewire()
        for dataset in self._active.values():
            dataset.tick()
        self._pump(self._active.values())

    def publish(self, publication: Publication) -> int:
        """At the source. Returns the ticket that its Conclusion will carry."""
        name, ticket = publication.name, self._context.new_number()
        error = self.refusal(name)
        if error and not (publication.kind == "removed" and self.view(name)):
            self._context.effects.append(Conclusion(ticket, Outcome(error=error)))
        else:
            dataset = self._dataset(name)
            self._sources[name].publish(ticket, publication)
            self._pump([dataset])
        return ticket

    def abandon(self, ticket: int) -> None:
        """The publisher has left. Its version goes on, but a later one need not wait for it."""
        for name in self._active:
            self._sources[name].abandon(ticket)
        self._pump(self._active.values())

    def recheck(self, name: str) -> None:
        """Somebody else has changed or removed the copy."""
        if dataset := self.datasets.get(name):
            self._context.effects.append(Note(f"{name!r} was changed on disk; checking it", True))
            dataset.restart()
            self._pump([dataset])

    # Messages

    def _hear_tail(self, tail: str, message: Message, length: int) -> None:
        match message:
            case Offer():
                self.wiring.hear_offer(tail, message)
                self._rewire()
            case Manifest():
                if not self._is_authentic(message):
                    raise ProtocolError(
                        f"a version of {message.name!r} lacks the source's signature"
                    )
                if message.name not in self.datasets and len(self.datasets) >= 3 * MAX_NAMES:
                    raise ProtocolError(f"a cluster remembers at most {MAX_NAMES} names")
                self._dataset(message.name).hear_manifest(tail, message, length)
                self._pump([self.datasets[message.name]])
            case Packet() | Answer() | Withdrawal():
                if dataset := self._tagged(message.tag):
                    if isinstance(message, Withdrawal):
                        dataset.hear_withdrawal(tail, message.tag)
                    else:
                        dataset.hear_packet(tail, message, length)
                    self._due[dataset.name] = dataset
            case _:
                raise ProtocolError(f"a {type(message).__name__} is out of place on this link")

    def _hear_head(self, head: str, message: Message, length: int) -> None:
        match message:
            case Shortfall():
                self.wiring.hear_shortfall(head, message)
                self._rewire()
            case Need():
                witness = message.witness
                if witness and not (witness.name == message.name and self._is_authentic(witness)):
                    raise ProtocolError("a need shows a version that the source never signed")
                # A name that only the head knows: after a wipe, the source must number above it.
                is_credible = witness or not self.setup.notary
                has_room = len(self.datasets) < 2 * MAX_NAMES
                if message.name in self.datasets or (is_credible and has_room):
                    self._dataset(message.name).hear_need(head, message)
                    self._due[message.name] = self.datasets[message.name]
            case Query() if dataset := self._tagged(message.tag):
                dataset.hear_query(head, message)
                self._due[dataset.name] = dataset
            case Query():
                self._context.send(head, Withdrawal(message.tag))
            case Report():
                if (dataset := self._tagged(message.tag)) and self._is_authentic(message):
                    dataset.hear_report(head, message, length)
                    self._due[dataset.name] = dataset
            case _:
                raise ProtocolError(f"a {type(message).__name__} is out of place on this link")

    def _is_authentic(self, message: Manifest | Report) -> bool:
        """Only the source knows every node's key, so the others pass reports on unchecked."""
        setup, notary = self.setup, self.setup.notary
        if isinstance(message, Manifest):
            return notary is None or notary.verify(message.statement, message.signature)
        if message.node == setup.name:
            return False
        if notary is None or not setup.is_source:
            return True
        return notary.verify_member(message.node, message.statement, message.signature)

    # Datasets

    def _adopt_stored(self, manifest: Manifest) -> None:
        """A node that comes into a fleet may hold versions that its source never signed."""
        if self.setup.notary and self.setup.is_source:
            manifest = manifest._replace(signature=self.setup.notary.sign(manifest.statement))
        if self._is_authentic(manifest):
            self._dataset(manifest.name).adopt(manifest, is_news=False)

    def _dataset(self, name: str) -> Dataset:
        if name not in self.datasets:
            self.datasets[name] = Dataset(name, self._context)
            if self.setup.is_source:
                self._sources[name] = Source(self.datasets[name], self._context)
        return self.datasets[name]

    def _tagged(self, tag: int) -> Dataset | None:
        name = self._context.names.get(tag)
        return None if name is None else self.datasets[name]

    def _pump(self, datasets: Iterable[Dataset]) -> None:
        suspicious = None
        for dataset in list(datasets):
            self._due.pop(dataset.name, None)
            source = self._sources.get(dataset.name)
            if dataset.take_suspicion():
                suspicious = dataset
            if source:
                source.advance()
            dataset.pump()
            if source and source.review():
                source.advance()
            self._touched.add(dataset.name)
            if dataset.is_idle and (source is None or source.is_idle):
                self._active.pop(dataset.name, None)
            else:
                self._active.setdefault(dataset.name, dataset)
        if suspicious and len(self.setup.tails) > 1:
            self.wiring.narrow(suspicious.upstream.holders)
            self._rewire()

    # The network code

    def _drop_link(self, peer: str) -> None:
        self._context.connections.pop(peer, None)
        self._context.backlog.pop(peer, None)
        self._told.pop(peer, None)
        self.wiring.disconnect(peer)
        for dataset in self.datasets.values():
            dataset.disconnect(peer)

    def _rewire(self, *, restart: bool = False) -> None:
        wiring = self.wiring
        basis, feeds, shortfalls = self._basis_key(), list(wiring.feeds.items()), wiring.shortfalls
        wiring.update()
        is_rebased = basis != self._basis_key()
        has_stripes = self.setup.is_relay and self.setup.caching
        for dataset in self.datasets.values():
            if restart or (is_rebased and (dataset.is_open or has_stripes)):
                dataset.restart()
            if list(wiring.feeds.items()) != feeds:
                dataset.refeed()
        for tail, shortfall in wiring.shortfalls.items():
            if shortfall.extra and shortfall != shortfalls.get(tail):
                count = len(shortfall.extra) // (2 * shortfall.g)
                self._context.effects.append(Note(f"asks {tail} for {count} unplanned stripes"))
        self._tell_code()
        self._save_inputs()
        self._pump(self.datasets.values())

    def _basis_key(self) -> tuple[int, bytes | None]:
        basis = self.wiring.basis
        return self.wiring.g, None if basis is None else basis.tobytes()

    def _tell_code(self) -> None:
        for peer, message in (self.wiring.offers | self.wiring.shortfalls).items():
            if peer in self._context.connections and self._told.get(peer) != message:
                self._told[peer] = message
                self._context.send(peer, message)

    def _save_inputs(self) -> None:
        inputs = self.wiring.planned_inputs
        if self.setup.is_relay and inputs != self._saved and not self._is_saving:
            self._saved, self._is_saving = inputs, True
            self._context.start(Task(SaveInputs(inputs)))
