"""The network code as one node sees it: which stripes come in and which go out.

The planned stripes of an out-link depend only on the seed and on the planned stripes that come
in, so they survive restarts, and caches further down stay valid. A node whose working in-links
leave it short of rank, after a failure or an unlucky draw, asks one of them for exactly the
stripes that it lacks. The ask travels up as far as it must: the source has every stripe.
"""

from collections.abc import Iterable, Mapping

import numpy as np
from blake3 import blake3

from _sketchcast_node.coding.arrays import Matrix
from _sketchcast_node.coding.network import express, independent, matmul
from _sketchcast_node.delivery.ports import Setup
from _sketchcast_node.errors import ProtocolError
from _sketchcast_node.protocol.messages import Ask, Offer


class Wiring:
    def __init__(self, setup: Setup, remembered: Mapping[str, bytes]) -> None:
        self._setup = setup
        self._unit = np.eye(setup.g, dtype=np.uint16)
        self._heard = {tail: Offer(planned, b"", True) for tail, planned in remembered.items()}
        self._asked: dict[str, bytes] = {}
        self.lost: set[str] = set()  # in-neighbours that have been silent too long
        self.failing = False  # this node cannot pass data on, so others should go around it

        # All below is derived by `update`.
        self.basis: Matrix | None = None  # of what the node stores; None until its inputs are known
        self.detour = False  # the basis is wider than planned, so a relay's cache does not fit
        self.offers: dict[str, Offer] = {}
        self.asks: dict[str, Ask] = {}
        self.egress: dict[str, Matrix] = {}  # out-link's stripes = egress @ basis
        self.feeds: dict[str, bytes] = {}  # the in-links in use; empty while short of rank
        self.ingress: Matrix | None = None  # basis = ingress @ the feeds' stripes, stacked
        self.update()

    @property
    def planned_inputs(self) -> dict[str, bytes]:
        return {tail: offer.planned for tail, offer in self._heard.items()}

    def hear_offer(self, tail: str, offer: Offer) -> None:
        if len(self._vectors(offer.planned)) + len(self._vectors(offer.extra)) > self._setup.g:
            raise ProtocolError("an offer holds more stripes than a frame")
        self._heard[tail] = offer
        self.lost.discard(tail)

    def hear_ask(self, head: str, ask: Ask) -> None:
        self._vectors(ask.extra)
        self._asked[head] = ask.extra

    def is_live(self, tail: str) -> bool:
        return tail not in self._heard or self._heard[tail].live

    def stripes_from(self, tail: str) -> int:
        return len(self.feeds[tail]) // (2 * self._setup.g)

    def update(self) -> None:
        setup = self._setup
        working = [tail for tail in setup.tails if tail not in self.lost]
        known = all(tail in self._heard for tail in working)
        self.feeds, self.ingress = {}, None
        if setup.is_relay and not known:
            self.basis, self.offers, self.egress = None, {}, {}
            return
        live = [tail for tail in working if self.is_live(tail)]
        basis = self._draw_outputs(live=setup.is_source or (bool(live) and not self.failing))
        if known:
            # With no path from the source left, a cache upstream may still be of use.
            self._choose_inputs(basis, live or working)

    def _draw_outputs(self, *, live: bool) -> Matrix:
        planned = self._planned_outputs()
        extra = {
            head: self._beyond(vectors, self._vectors(self._asked.get(head, b"")))
            for head, vectors in planned.items()
        }
        basis = self._unit
        if self._setup.is_relay:
            basis = self._stack(planned.values())
            basis = basis[independent(basis)]
        wider = self._beyond(basis, self._stack(extra.values()))
        self.basis, self.detour = self._stack((basis, wider)), len(wider) > 0
        for head in planned:
            self.offers[head] = Offer(planned[head].tobytes(), extra[head].tobytes(), live)
            egress = express(self._stack((planned[head], extra[head])), self.basis)
            assert egress is not None
            self.egress[head] = egress
        return self.basis

    def _planned_outputs(self) -> dict[str, Matrix]:
        setup, inputs = self._setup, self._unit
        if setup.is_relay:
            heard = (self._heard[tail] for tail in sorted(self._heard))
            inputs = self._stack(self._vectors(offer.planned) for offer in heard)
            inputs = inputs[independent(inputs)]
        # The source's first g stripes go out unmixed. Up to a change of basis they are as good
        # as random ones, and they cost nothing to compute.
        unmixed = self._unit if setup.is_source else self._unit[:0]
        outputs = {}
        for head, count in setup.stripes.items():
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
        offers = {tail: self._heard[tail] for tail in usable}
        self.asks = dict.fromkeys(self._setup.tails, Ask(b""))
        if not offers or not len(basis):
            return
        planned = self._stack(self._vectors(offer.planned) for offer in offers.values())
        carrier = max(usable, key=lambda tail: len(offers[tail].planned))
        self.asks[carrier] = Ask(self._beyond(planned, basis).tobytes())
        feeds = {tail: o.planned + o.extra for tail, o in offers.items() if o.planned or o.extra}
        self.ingress = express(basis, self._stack(map(self._vectors, feeds.values())))
        if self.ingress is not None:
            self.feeds = feeds

    def _beyond(self, have: Matrix, want: Matrix) -> Matrix:
        """The fewest rows of `want` that, with `have`, span all of `want`."""
        picked = independent(self._stack((have, want)))
        return want[[i - len(have) for i in picked if i >= len(have)]]

    def _stack(self, matrices: Iterable[Matrix]) -> Matrix:
        return np.concatenate([self._unit[:0], *matrices])

    def _vectors(self, data: bytes) -> Matrix:
        if len(data) % (2 * self._setup.g):
            raise ProtocolError(f"coding vectors must have {self._setup.g} entries")
        return np.frombuffer(data, "<u2").reshape(-1, self._setup.g)
