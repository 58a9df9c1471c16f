"""How far a node is with decoding a version's sketch against its copy, segment by segment."""

from collections.abc import Mapping

from _sketchcast_node.coding.forms import Form, Rows
from _sketchcast_node.delivery.effects import Decode, Prepare
from _sketchcast_node.delivery.ports import Decoded, Short
from _sketchcast_node.protocol.manifest import Manifest, Part, merged, parts_of, rows_of

_CATCH_UP_SHARE = 1 / 8  # a relay would rather let its cache lapse than ask for more of the file


class Decoding:
    def __init__(self, manifest: Manifest, first_rows: Mapping[Part, int]) -> None:
        self._manifest = manifest
        self.wants = dict(first_rows)  # the rows to have before the next attempts
        self.is_prepared = False
        self.is_catching_up = False  # a relay asks for rows of its own, as none have passed by
        # The segments still to decode, and the rows with which each last failed.
        self._open: dict[int, Rows | None] = dict.fromkeys(range(manifest.layout.segments))
        self._needed = Rows()
        self._lead = 0  # the segments for which the sketch was the cheaper way, less the others

    @property
    def is_complete(self) -> bool:
        return not self._open

    @property
    def is_worth_asking(self) -> bool:
        """For a node that could do without the version."""
        if not self.is_catching_up:
            return False
        rows = sum(count for (form, _), count in self.wants.items() if form == Form.SKETCH)
        return rows <= _CATCH_UP_SHARE * self._manifest.layout.blocks

    @property
    def needed(self) -> Rows | None:
        """The cheapest rows that would have done, unless alignment would have cost less."""
        return self._needed if self._lead >= 0 else None

    def next_work(
        self, have: dict[Part, int], coming: set[int], *, eager: bool
    ) -> Prepare | Decode | None:
        """An eager node asks for what it lacks. Any other makes do with the rows that pass by."""
        ready = (
            Decode(segment, rows)
            for segment, tried in self._open.items()
            if segment not in coming
            and (rows := rows_of(have, segment)) != tried
            and (eager or rows.sketch)
        )
        attempt = next(ready, None)
        if self.is_prepared:
            return attempt
        return Prepare() if eager or attempt else None

    def decoded(self, attempt: Decode, outcome: Decoded | Short) -> None:
        segment = attempt.segment
        if isinstance(outcome, Decoded):
            del self._open[segment]
            self._needed = Rows(*map(max, outcome.needed, self._needed))
            self._lead += 1 if outcome.was_cheapest else -1
            self.wants = {part: n for part, n in self.wants.items() if part[1] != segment}
        else:
            self._open[segment] = attempt.have
            more = parts_of(outcome.rows, segment).items()
            self.wants = merged(
                self.wants, {part: min(n, self._manifest.most_rows(part)) for part, n in more}
            )
