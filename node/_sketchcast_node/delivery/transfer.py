"""One version passing through one node, from the first need until nobody wants more of it.

Rows that arrive go to a workspace on disk, and each out-neighbour is served from there at its own
pace. So rows stream through without waiting for the rest, and a slow neighbour holds up no other.
"""

from collections.abc import Mapping
from functools import partial

from _sketchcast_node.coding.arrays import Matrix
from _sketchcast_node.coding.forms import Code, Form, stripe_lanes
from _sketchcast_node.delivery.intake import Batch, Intake
from _sketchcast_node.delivery.keeper import Duty, Keeper, Phase
from _sketchcast_node.delivery.ports import Job, Setup, Shelf
from _sketchcast_node.delivery.wiring import Wiring
from _sketchcast_node.protocol.manifest import WHOLE, Manifest, Part, merged
from _sketchcast_node.protocol.messages import Packet, encode

_MOST_READ_BYTES = 2 << 20  # of the frame, for one packet of a few stripes
_CATCH_UP_SHARE = 1 / 8  # a relay would rather let its cache lapse than ask for more of the file


class Transfer:
    def __init__(
        self,
        setup: Setup,
        wiring: Wiring,
        shelf: Shelf,
        manifest: Manifest,
        duty: Duty,
        opening: dict[Part, int],
    ) -> None:
        assert wiring.basis is not None
        self._setup, self._wiring, self.manifest = setup, wiring, manifest
        salt = int.from_bytes(manifest.digest[:4])
        code = Code(setup.g, salt, locator=setup.scheme == "passthrough")
        self._workspace = shelf.workspace(manifest, wiring.basis, code)
        self.keeper = Keeper(manifest, duty, shelf, wiring.basis, self._workspace, opening)
        self.have: dict[Part, int] = {}  # the rows in the workspace
        self.wants: dict[Part, int] = {}  # the rows to get from upstream
        self.intake = self._new_intake({})
        self._writing = False
        self._eager = False  # the node must get the complete frame, and asks for what it lacks
        self._catching_up = False

    def restart_intake(self) -> None:
        """Go on from the rows that are here, over the feeds as they are now."""
        self.intake = self._new_intake(self.intake.taken)

    def next_work(self, demand: dict[Part, int]) -> Job | None:
        """The next step on the node's own copy, or towards rows that only it has to compute."""
        self.revise_wants(demand, busy=False)
        coming = {part[1] for part, n in self.wants.items() if n > self.have.get(part, 0)}
        job = self.keeper.next_job(self.have, coming, eager=self._eager)
        self.revise_wants(demand, busy=False)
        if self.keeper.phase != Phase.HOLD:
            return job
        self.have[WHOLE] = self.manifest.layout.blocks
        for part, rows in demand.items():
            if rows > self.have.get(part, 0):
                derive = partial(self._workspace.derive, part, rows)
                return Job("sketch", derive, partial(self._stored, part))
        return None

    def revise_wants(self, demand: dict[Part, int], *, busy: bool) -> None:
        """Decide what to ask of the in-neighbours, given what the out-neighbours want."""
        setup, keeper = self._setup, self.keeper
        paper = setup.scheme == "paper"
        self._eager = (
            setup.is_terminal or WHOLE in demand or (paper and (keeper.duty.keeps or bool(demand)))
        )
        if keeper.phase == Phase.DECODE:
            if self._catching_up:
                rows = sum(n for part, n in keeper.wants.items() if part[0] == Form.SKETCH)
                self._eager |= rows <= _CATCH_UP_SHARE * self.manifest.layout.blocks
            if not busy:  # else wait: if the step under way succeeds, the demand is met here
                sketches = {part: rows for part, rows in demand.items() if part != WHOLE}
                self.wants = merged(sketches, keeper.wants if self._eager else {})
        elif keeper.phase == Phase.FETCH:
            self.wants = self.manifest.opening(Form.WHOLE) if self._eager else demand
        else:
            self.wants = {}

    def catch_up(self) -> bool:
        """Let a cache that no rows have passed ask for its own. True if that starts now."""
        missed = self.keeper.phase == Phase.DECODE and not self.have
        if not missed or self._catching_up or self.manifest.unchanged:
            return False
        self._catching_up = True
        return True

    @property
    def settled(self) -> bool:
        """Nothing is left to do here, unless an out-neighbour wants more."""
        phase = self.keeper.phase
        return phase == Phase.HOLD or (phase in (Phase.DECODE, Phase.FETCH) and not self._eager)

    def next_write(self) -> Job | None:
        mix = self._wiring.ingress
        if self._writing or mix is None or not (batch := self.intake.take(self.wants)):
            return None
        self._writing = True
        write = partial(self._workspace.write, batch.part, batch.start, batch.pieces, mix)
        return Job("write", write, lambda _: self._written(batch))

    def fill(self, head: str, header: Packet, mix: Matrix) -> tuple[int, bytes]:
        """Blocking: a packet with the first of the header's rows, and the row at which it stops."""
        part, start = (header.form, header.segment), header.start
        if self._workspace.is_hole(part, start, header.stop):
            return header.stop, encode(header)
        stripe_bytes = 2 * stripe_lanes(header.form, self._setup.g)
        count = min(
            self._setup.packet_bytes[head] // (len(mix) * stripe_bytes),
            _MOST_READ_BYTES // (self._setup.g * stripe_bytes),
        )
        stop = min(header.stop, start + max(1, count))
        rows = self._workspace.read(part, start, stop, mix)
        return stop, encode(header._replace(stop=stop, payload=b"" if rows is None else rows.data))

    @property
    def percent(self) -> int:
        have = sum(min(self.have.get(part, 0), rows) for part, rows in self.wants.items())
        return 100 * have // max(1, sum(self.wants.values()))

    def _new_intake(self, start: Mapping[Part, int]) -> Intake:
        feeds = {tail: self._wiring.stripes_from(tail) for tail in self._wiring.feeds}
        return Intake(self.manifest, self._setup, feeds, start)

    def _written(self, batch: Batch) -> None:
        self._writing = False
        self._stored(batch.part, batch.stop)

    def _stored(self, part: Part, rows: int) -> None:
        self.have[part] = max(self.have.get(part, 0), rows)
