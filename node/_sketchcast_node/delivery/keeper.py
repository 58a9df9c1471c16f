"""Bringing a node's own copy to one version.

    START ──▶ INSPECT ──▶ HOLD        the copy already is this version
      │          │
      ├──────────┴──▶ DECODE ──▶ HOLD     sketches against the copy, then commit
      │                  │
      └──────────────────┴──▶ FETCH ──▶ HOLD     whole stripes, then commit

A node that stores nothing goes the last way and skips the commit. In HOLD the node has the
complete frame, and can serve any form of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial

from _sketchcast_node.coding.arrays import Matrix
from _sketchcast_node.coding.forms import Rows
from _sketchcast_node.delivery.ports import Decoded, Job, Shelf, Short, Workspace
from _sketchcast_node.protocol.manifest import WHOLE, Manifest, Part, parts_of, rows_of


class Phase(Enum):
    START = auto()
    INSPECT = auto()
    DECODE = auto()
    FETCH = auto()
    HOLD = auto()


@dataclass(frozen=True)
class Duty:
    """What a node does with its copy in one transfer."""

    keeps: bool  # it stores the new version
    decodes: bool  # it may decode against the old one
    discards: bool  # it first deletes the old one


class Keeper:
    def __init__(
        self,
        manifest: Manifest,
        duty: Duty,
        shelf: Shelf,
        basis: Matrix,
        workspace: Workspace,
        wants: dict[Part, int],
    ) -> None:
        self.manifest, self.duty = manifest, duty
        self._shelf, self._basis, self._workspace = shelf, basis, workspace
        self.phase = Phase.START
        self.wants = wants  # in DECODE: the rows to have before the next attempts
        self.needed: Rows | None = None  # the cheapest rows that would have done
        self.mismatch = False  # the frame was complete, and wrong
        self._prepared = False
        # The segments still to decode, and the rows with which each last failed.
        self._open: dict[int, Rows | None] = dict.fromkeys(range(manifest.layout.segments))

    def next_job(self, have: dict[Part, int], coming: set[int], *, eager: bool) -> Job | None:
        """The next step, if any. `coming` holds the segments for which rows are on their way.

        An eager node asks for what it lacks. Any other makes do with the rows that pass by.
        """
        name = self.manifest.name
        if self.phase == Phase.START:
            if self.duty.discards and self._shelf.has_copy(name):
                return Job("discard", partial(self._shelf.discard, name), self._go(Phase.FETCH))
            self.phase = Phase.FETCH
            if self.duty.keeps and self._shelf.has_copy(name, self._basis):
                self.phase = Phase.INSPECT
                if self._shelf.may_hold(self.manifest):
                    return Job("inspect", self._workspace.inspect, self._inspected)
                self._inspected(False)
        if self.phase == Phase.DECODE:
            return self._next_decode(have, coming, eager=eager)
        if self.phase == Phase.FETCH and have.get(WHOLE, 0) == self.manifest.layout.blocks:
            if self.duty.keeps:
                return Job("commit", self._workspace.commit, self._committed)
            self.phase = Phase.HOLD
        return None

    def _next_decode(self, have: dict[Part, int], coming: set[int], *, eager: bool) -> Job | None:
        ready = (
            (segment, rows)
            for segment, tried in self._open.items()
            if segment not in coming
            and (rows := rows_of(have, segment)) != tried
            and (eager or rows.sketch)
        )
        attempt = next(ready, None)
        if not self._prepared:
            if eager or attempt:
                return Job("prepare", self._workspace.prepare, self._on_prepared)
        elif attempt:
            decode = partial(self._workspace.decode, *attempt)
            return Job("decode", decode, partial(self._decoded, *attempt))
        elif not self._open:
            return Job("commit", self._workspace.commit, self._committed)
        return None

    def _go(self, phase: Phase) -> Callable[[None], None]:
        return lambda _: setattr(self, "phase", phase)

    def _inspected(self, matches: bool) -> None:
        layout = self.manifest.layout
        if matches:
            self.phase = Phase.HOLD
        elif self.duty.decodes and layout.blocks and WHOLE not in self.wants:
            self.phase = Phase.DECODE
        else:
            self.phase = Phase.FETCH

    def _on_prepared(self, found: bool) -> None:
        self._prepared = found
        if not found:
            self.phase = Phase.FETCH

    def _decoded(self, segment: int, rows: Rows, outcome: Decoded | Short | Rows | None) -> None:
        if isinstance(outcome, Decoded):
            del self._open[segment]
            self.needed = Rows(*map(max, outcome.needed, self.needed or Rows()))
            self.wants = {part: n for part, n in self.wants.items() if part[1] != segment}
        elif outcome is None:
            self.phase, self.needed = Phase.FETCH, None
        else:
            self._open[segment] = rows
            outcome = outcome.rows if isinstance(outcome, Short) else outcome
            self.wants = self.wants | {
                part: min(count, self.manifest.most_rows(part))
                for part, count in parts_of(outcome, segment).items()
            }

    def _committed(self, verified: bool) -> None:
        if verified:
            self.phase = Phase.HOLD
        else:
            self.mismatch = True
