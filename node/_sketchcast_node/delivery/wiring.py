"""The network code as one node sees it: which stripes come in and which go out.

The planned stripes of an out-link depend only on the seed and on the planned stripes that come
in, so they survive restarts, and caches further down stay valid. A node whose working in-links
leave it short of rank, after a failure, an unlucky draw or for want of a plan, asks one of them
for exactly the stripes that it lacks. That travels up as far as it must: the source has them all.

The number of stripes in a frame, g, is the source's. Each node takes it from an in-neighbour and
scales its own plan to it, so neighbours need not change plans at the same moment.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from blake3 import blake3

from _sketchcast_node.coding.arrays import Matrix
from _sketchcast_node.coding.network import express, independent, matmul
from _sketchcast_node.delivery.ports import Setup
from _sketchcast_node.errors import ProtocolError
from _sketchcast_node.protocol.messages import Offer, Shortfall

# How long an in-link may be down before its stripes are asked of another: time for a restart.
GRACE_SECONDS = 3.0
_AVOIDED_SECONDS = 600.0


class Wiring:
    """Events only record what has happened. `update` then works out the code afresh."""

    def __init__(self, setup: Setup, remembered: Mapping[str, bytes], now: float) -> None:
        self._setup, self._now = setup, now
        self._heard = {
            tail: Offer(setup.g, planned)
            for tail, planned in remembered.items()
            if tail in setup.tails and not len(planned) % (2 * setup.g)
        }
        self._asked: dict[str, Shortfall] = {}
        self._silent_since = dict.fromkeys(setup.tails, now)  # in-links that have made no offer
        self._lost: set[str] = set()  # those of them that are no longer waited for
        self._avoided: set[str] = set()  # in-links that are used only if no other works
        self._avoided_until = 0.0
        self._failing = False  # this node cannot pass data on, so others should go around it

        # All below is derived by `update`.
        self.g = setup.g
        self.basis: Matrix | None = None  # of what the node stores; None until its inputs are known
        self.detour = False  # the basis is wider than planned, so a relay's cache does not fit
        self.offers: dict[str, Offer] = {}
        self.shortfalls: dict[str, Shortfall] = {}
        self.egress: dict[str, Matrix] = {}  # out-link's stripes = egress @ basis
        self.feeds: dict[str, Offer] = {}  # the in-links in use; empty while short of rank
        self.ingress: Matrix | None = None  # basis = ingress @ the feeds' stripes, stacked
        self._drawn_from: object = None  # all that the basis, offers and egress follow from
        self.update()

    # Events

    def configure(self, setup: Setup) -> None:
        """Nothing waits for a new in-link: it counts as lost until it makes an offer."""
        for tail in set(self._setup.tails) - set(setup.tails):
            self._heard.pop(tail, None)
            self._silent_since.pop(tail, None)
            self._lost.discard(tail)
            self._avoided.discard(tail)
        for tail in set(setup.tails) - set(self._setup.tails):
            self._silent_since[tail] = self._now
            self._lost.add(tail)
        self._setup = setup

    def hear_offer(self, tail: str, offer: Offer) -> None:
        if _count(offer.planned, offer.g) + _count(offer.extra, offer.g) > offer.g:
            raise ProtocolError("an offer holds more stripes than a frame")
        self._heard[tail] = offer
        self._silent_since.pop(tail, None)
        self._lost.discard(tail)

    def hear_shortfall(self, head: str, shortfall: Shortfall) -> None:
        _count(shortfall.extra, shortfall.g)
        self._asked[head] = shortfall

    def disconnect(self, peer: str) -> None:
        self._asked.pop(peer, None)
        if peer in self._setup.tails:
            self._silent_since.setdefault(peer, self._now)

    def tick(self, now: float, *, failing: bool) -> bool:
        """Returns whether anything has changed."""
        before = len(self._lost), len(self._avoided), self._failing
        self._now, self._failing = now, failing
        self._lost |= {t for t, since in self._silent_since.items() if now > since + GRACE_SECONDS}
        if now > self._avoided_until:
            self._avoided = set()
        return before != (len(self._lost), len(self._avoided), self._failing)

    def avoid(self, tails: Iterable[str]) -> None:
        self._avoided, self._avoided_until = set(tails), self._now + _AVOIDED_SECONDS

    def narrow(self, candidates: Sequence[str]) -> None:
        """Some feed is at fault. Use one in-link alone: the next of these, each time."""
        candidates = [tail for tail in candidates if tail not in self._lost and self.is_live(tail)]
        if candidates:
            used = [i for i, tail in enumerate(candidates) if list(self.feeds) == [tail]]
            chosen = candidates[(used[0] + 1) % len(candidates) if used else 0]
            self.avoid(set(self._setup.tails) - {chosen})

    # State

    @property
    def is_ready(self) -> bool:
        """Every in-link has made its offer, and together they bring the rank that is needed."""
        if self.basis is None or self._silent_since:
            return False
        return self._setup.is_source or not len(self.basis) or bool(self.feeds)

    @property
    def planned_inputs(self) -> dict[str, bytes]:
        return {tail: o.planned for tail, o in self._heard.items() if o.g == self._setup.g}

    def is_live(self, tail: str) -> bool:
        return tail not in self._heard or self._heard[tail].live

    def is_trusted(self, tail: str) -> bool:
        return tail not in self._avoided

    @property
    def feed_stripes(self) -> dict[str, int]:
        return {tail: _count(o.planned + o.extra, o.g) for tail, o in self.feeds.items()}

    # Working out the code

    def update(self) -> None:
        setup = self._setup
        working = [tail for tail in setup.tails if tail not in self._lost]
        live = [tail for tail in working if self.is_live(tail)]
        # With no path from the source left, a cache upstream may still be of use.
        usable = [tail for tail in live if self.is_trusted(tail)] or live or working
        present = [tail for tail in usable if tail not in self._silent_since] or usable
        gs = [self._heard[tail].g for tail in present if tail in self._heard]
        self.g = setup.g if setup.is_source else gs[0] if gs else self.g
        known = all(tail in self._heard for tail in working)
        self.feeds, self.ingress = {}, None
        self.shortfalls = {t: ask for t, ask in self.shortfalls.items() if t in setup.tails}
        if setup.is_relay and not known:
            self.basis, self.offers, self.egress, self._drawn_from = None, {}, {}, None
            return
        basis = self._draw_outputs(live=setup.is_source or (bool(live) and not self._failing))
        if known:
            self._choose_inputs(basis, [tail for tail in usable if self._heard[tail].g == self.g])

    def _draw_outputs(self, *, live: bool) -> Matrix:
        asked = {h: ask.extra for h, ask in self._asked.items() if ask.g == self.g and ask.extra}
        heard = {t: (o.g, o.planned) for t, o in self._heard.items() if self._setup.is_relay}
        terms = self._setup, self.g, live, asked, heard
        if self.basis is not None and terms == self._drawn_from:  # as after most events
            return self.basis
        planned, self.offers, self.egress, self._drawn_from = self._planned_outputs(), {}, {}, terms
        extra = {
            head: self._beyond(vectors, self._vectors(asked.get(head, b"")))
            for head, vectors in planned.items()
        }
        basis = self._unit
        if self._setup.is_relay:
            basis = self._stack(planned.values())
            basis = basis[independent(basis)]
        wider = self._beyond(basis, self._stack(extra.values()))
        self.basis, self.detour = self._stack((basis, wider)), len(wider) > 0
        for head in planned:
            self.offers[head] = Offer(self.g, planned[head].tobytes(), extra[head].tobytes(), live)
            egress = express(self._stack((planned[head], extra[head])), self.basis)
            assert egress is not None
            self.egress[head] = egress
        return self.basis

    def _planned_outputs(self) -> dict[str, Matrix]:
        setup, inputs = self._setup, self._unit
        if setup.is_relay:
            heard = (self._heard[tail] for tail in sorted(self._heard))
            inputs = self._stack(self._vectors(o.planned) for o in heard if o.g == self.g)
            inputs = inputs[independent(inputs)]
        # The source's first g stripes go out unmixed. Up to a change of basis they are as good
        # as random ones, and they cost nothing to compute.
        unmixed = self._unit if setup.is_source else self._unit[:0]
        outputs = {}
        for head, planned in setup.stripes.items():
            count = -(-planned * self.g // setup.g)
            if count >= len(inputs):
                outputs[head] = inputs
                continue
            plain, unmixed = unmixed[:count], unmixed[count:]
            key = blake3(repr((setup.seed, setup.name, head)).encode())
            draw = np.frombuffer(key.digest(2 * (count - len(plain)) * len(inputs)), "<u2")
            mixed = matmul(draw.reshape(count - len(plain), len(inputs)), inputs)
            outputs[head] = self._stack((plain, mixed))
        return outputs

    def _choose_inputs(self, basis: Matrix, usable: list[str]) -> None:
        offers = {tail: self._heard[tail]._replace(live=True) for tail in usable}
        self.shortfalls = dict.fromkeys(self._setup.tails, Shortfall(self.g))
        if not offers or not len(basis):
            return
        planned = self._stack(self._vectors(offer.planned) for offer in offers.values())
        carrier = max(usable, key=lambda tail: len(offers[tail].planned))
        self.shortfalls[carrier] = Shortfall(self.g, self._beyond(planned, basis).tobytes())
        feeds = {tail: offer for tail, offer in offers.items() if offer.planned or offer.extra}
        stripes = self._stack(self._vectors(o.planned + o.extra) for o in feeds.values())
        self.ingress = express(basis, stripes)
        if self.ingress is not None:
            self.feeds = feeds

    def _beyond(self, have: Matrix, want: Matrix) -> Matrix:
        """The fewest rows of `want` that, with `have`, span all of `want`."""
        picked = independent(self._stack((have, want)))
        return want[[i - len(have) for i in picked if i >= len(have)]]

    @property
    def _unit(self) -> Matrix:
        return np.eye(self.g, dtype=np.uint16)

    def _stack(self, matrices: Iterable[Matrix]) -> Matrix:
        return np.concatenate([np.zeros((0, self.g), np.uint16), *matrices])

    def _vectors(self, data: bytes) -> Matrix:
        return np.frombuffer(data, "<u2").reshape(-1, self.g)


def _count(vectors: bytes, g: int) -> int:
    if g not in (16, 32, 64) or len(vectors) % (2 * g):
        raise ProtocolError("coding vectors must all have 16, 32 or 64 entries")
    return len(vectors) // (2 * g)
