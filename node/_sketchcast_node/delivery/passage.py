"""The rows and answers of one version on their way through a node, and the workspace for them."""

from enum import Enum, auto
from typing import Any

from _sketchcast_node.delivery import effects as do
from _sketchcast_node.delivery import policy
from _sketchcast_node.delivery.context import Context
from _sketchcast_node.delivery.downstream import Downstream
from _sketchcast_node.delivery.exchange import Exchange, Wanted
from _sketchcast_node.delivery.transfer import Transfer
from _sketchcast_node.protocol.manifest import Manifest
from _sketchcast_node.protocol.messages import Span


class Supply(Enum):
    """Where the node gets the answers that it lacks."""

    FEEDS = auto()
    COPY = auto()
    LATER = auto()  # it may be about to have a copy


class Passage:
    def __init__(self, context: Context, manifest: Manifest, downstream: Downstream) -> None:
        assert context.wiring.basis is not None
        self._context, self._downstream = context, downstream
        self._name, self._tag, self.workspace = manifest.name, manifest.tag, context.new_number()
        code = policy.code(context, manifest)
        context.effects.append(do.Open(self.workspace, manifest, context.wiring.basis, code))
        self.transfer = Transfer(context, manifest)
        self.exchange = Exchange(context, manifest, self.workspace)
        self.spans: tuple[Span, ...] = ()  # what to ask of the feeds

    def close(self) -> None:
        self._context.effects.append(do.Close(self.workspace))
        self._context.fetching.discard(self._tag)

    def refeed(self) -> None:
        self.transfer.refeed()
        self.exchange.refeed()

    def start(self, work: do.Work) -> None:
        self._context.start(do.Task(work, self._name, self._tag, self.workspace))

    def finish(self, work: do.Work, value: Any) -> None:
        match work:
            case do.WriteRows():
                self.transfer.written(work)
            case do.Derive():
                self.transfer.stored(work.part, value)
            case do.WriteAnswer():
                self.exchange.written(work)
            case do.Respond():
                self.exchange.responded(work, *value)

    @property
    def is_waiting(self) -> bool:
        """For rows or answers from the feeds."""
        return bool(self.transfer.coming) or self.exchange.is_waiting

    def pump(self, questions: Wanted, supply: Supply) -> None:
        """Draw in what is wanted here and below, store what has come, and pass it on."""
        context, transfer, exchange = self._context, self.transfer, self.exchange
        if transfer.wants or (questions and supply == Supply.FEEDS):
            context.fetching.add(self._tag)
        else:
            context.fetching.discard(self._tag)
        window = context.setup.window // max(1, len(context.fetching))
        self.spans = transfer.spans(window) if transfer.wants else ()
        work: list[do.Work | None] = [transfer.next_write()]
        if supply == Supply.COPY:
            work += exchange.respond(questions)
        elif supply == Supply.FEEDS:
            # Twice the window, since most answers are far shorter than they might be.
            work.append(exchange.fetch(questions, 2 * window))
        work += self._downstream.serve(self._tag, transfer.have, exchange.slots)
        for each in work:
            if each is not None:
                self.start(each)
        exchange.tidy(questions, has_heads=bool(self._downstream.heads))
