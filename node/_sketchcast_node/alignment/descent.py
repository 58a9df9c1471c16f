"""Narrowing down what the old copy lacks: ask for hashes, search, and split what was not found."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from _sketchcast_node.alignment import probes
from _sketchcast_node.alignment.content import Polynomial
from _sketchcast_node.alignment.hashing import Hashed, Inquiry
from _sketchcast_node.alignment.questions import HashQuestion, Talk
from _sketchcast_node.alignment.search import MISSING, Area, Search
from _sketchcast_node.alignment.spans import NOTHING, Spans
from _sketchcast_node.coding.arrays import Hashes, Indices, power_of_two

MOST_ROUNDS = 10  # of hashes; the gaps take one more
SMALLEST_PIECE = 32
_TOP_PIECES = 64
_TOP_PIECES_ON_LOOPBACK, _TOP_PIECE_ON_LOOPBACK = 16384, 8192  # at most so many, at least so long
_MOST_PIECES = 1 << 21  # in one level; it bounds the memory
# A stretch is split when its next level would be this large, and more than this is missing.
_SPLIT_PIECES, _SPLIT_BYTES = 1 << 19, 128 << 20
_PART_BYTES, _PART_MARGIN = 32 << 20, 8 << 20

_SAVING = 0.7  # what is found would have compressed better than the rest
_ROUND_SHARE = 0.01  # of the bytes that an update is sure to cost. A round trip must save more
_SURE_SHARE = 0.006  # hashes that cost less than this share of the bytes need no evidence
_UNPROBED_SHARE = 0.6  # of the cells, taken to be there where a probe would not pay
_LEAST_STAKE = 6000  # compressed bytes for which a probe pays


class Level(NamedTuple):
    """The pieces that are missing and may yet be split. They all have one length."""

    starts: Indices
    hashes: Hashes
    piece: int
    polynomial: Polynomial

    @property
    def spans(self) -> Spans:
        return Spans.merged(self.starts, self.starts + self.piece)

    def only(self, some: NDArray[np.bool_] | slice) -> "Level":
        return self._replace(starts=self.starts[some], hashes=self.hashes[some])


class Split(NamedTuple):
    """Which pieces of a level to split, and into pieces of what length."""

    chosen: NDArray[np.bool_]
    piece: int


class Descent:
    """The search for one stretch of the new version. Its bytes are matches, zeros, or missing."""

    def __init__(self, inquiry: Inquiry, area: Area, stretch: tuple[int, int]) -> None:
        self._inquiry, self.area, self.stretch = inquiry, area, stretch
        self.level = Level(NOTHING.starts, np.zeros(0, np.uint64), 0, Polynomial(0, 0))
        self.ratio = 1.0  # the share of their size to which the missing bytes compress
        self.found_share = 0.0  # of the pieces of the last level
        self._given_up = NOTHING
        self._rounds = 0
        self._edge_trust = 1.0  # how edges have paid, against what was expected of them
        self._probe: probes.Probe | None = None
        self._probes_left = 2
        self._is_related: bool | None = None

    @property
    def missing(self) -> Spans:
        return (self._given_up | self.level.spans).clipped(*self.stretch)

    def start(self) -> Talk[None]:
        start, stop = self.stretch
        piece = max(power_of_two(-((start - stop) // _TOP_PIECES)), 4 * SMALLEST_PIECE)
        if self._inquiry.terms.is_loopback:  # where hashes are cheap, and rounds are not
            many = power_of_two(-((start - stop) // _TOP_PIECES_ON_LOOPBACK))
            piece = min(piece, max(many, _TOP_PIECE_ON_LOOPBACK))
        # Changing the width later means hashing the file again, so a large file starts wide.
        count = _TOP_PIECES if stop - start < 8 << 20 else max((stop - start) >> 15, 4096)
        polynomial = self._inquiry.polynomial(self._safe_bits(count, piece))
        asked = HashQuestion(Spans.one(start, stop), piece, polynomial, polynomial.bits)
        (answer,) = yield from self._inquiry.ask([asked])
        self._search(Level(asked.sent(), answer.hashes, piece, polynomial), answer.ratio)

    def plan(self) -> Talk[Split | None]:
        """The next level, if one pays. Finding out may take a round trip of its own."""
        if not len(self.level.starts) or self._rounds >= MOST_ROUNDS:
            return None
        if self._can_probe and self._doubts_all():
            self._rounds += 1
            self._is_related = yield from probes.is_related(self._inquiry, self.area, self.missing)
        piece = self._next_piece(len(self.level.starts))
        if piece is None:
            return None
        chosen = self._edges_that_pay(piece)
        if self._is_related is not False:
            chosen |= yield from self._others_that_pay(~chosen, piece)
        piece = self._next_piece(int(np.count_nonzero(chosen)))
        if piece is None:
            return None
        return Split(
            chosen & (chosen.cumsum() * (self.level.piece // piece) <= _MOST_PIECES), piece
        )

    def take(self, step: Split, extra: Sequence[HashQuestion] = ()) -> Talk[list[Hashed]]:
        """Go down one level. The extra questions share its round trip."""
        at_edge = self._sides()[step.chosen]
        self._given_up |= self.level.only(~step.chosen).spans
        parents, family = self.level.only(step.chosen), self.level.piece // step.piece
        polynomial = self._polynomial_for(len(parents.starts), family, step.piece)
        is_implied = polynomial == parents.polynomial
        spans = parents.spans.clipped(*self.stretch)
        asked = HashQuestion(
            spans, step.piece, polynomial, polynomial.bits, family if is_implied else 1
        )
        answer, *others = yield from self._inquiry.ask([asked, *extra])
        starts, hashes = spans.pieces(step.piece), answer.hashes
        if is_implied:
            hashes = _with_last_children(parents, hashes, step.piece)[: len(starts)]
        found = self._search(Level(starts, hashes, step.piece, polynomial), answer.ratio)
        if expected := int(at_edge.sum()) * (family - 1) / 2:
            seen = np.count_nonzero(found & (at_edge > 0).repeat(family)[: len(starts)])
            self._edge_trust = min((int(seen) + family) / (expected / 2 + family), 1)
        return others

    def is_too_large(self, step: Split) -> bool:
        missing = int(np.count_nonzero(step.chosen)) * self.level.piece
        return missing > _SPLIT_BYTES and missing // step.piece > _SPLIT_PIECES

    def parts(self) -> Iterator["Descent"]:
        """The stretch in smaller ones, each to be finished before the next is taken.

        Each is only looked for near where its neighbours are, so the time stays linear.
        """
        level, start, shift = self.level, self.stretch[0], None
        count = max(_PART_BYTES // level.piece, 1)
        for first in range(0, len(level.starts), count):
            own = level.only(slice(first, first + count))
            is_last = first + count >= len(level.starts)
            stop = self.stretch[1] if is_last else int(level.starts[first + count])
            spans, matches = own.spans, self.area.matches.within(Spans.one(start, stop))
            _, left, right = self.area.neighbours(spans.starts)
            if shift is not None and not matches.spans.clipped(start, int(spans.starts[0])):
                left[left == left[0]] = shift  # the part before has the nearer match
            margin = _PART_MARGIN // len(spans) + level.piece
            shifts = np.concatenate((left, right))
            region = Spans.union(
                np.tile(spans.starts, 2) + shifts - margin,
                np.tile(spans.stops, 2) + shifts + margin,
            )
            ends = int(left[0]), int(right[-1])
            area = Area(self.area.old, region & self.area.region, ends, matches)
            part = Descent(self._inquiry, area, (start, stop))
            part.level, part._given_up = own, self._given_up.clipped(start, stop)
            part.ratio, part.found_share, part._is_related = self.ratio, self.found_share, True
            part._rounds = self._rounds // 2
            yield part
            start = stop
            shift = int(part.area.matches.shifts[-1]) if len(part.area.matches.shifts) else shift

    @property
    def _hash_bytes(self) -> float:
        return self.level.polynomial.bits / 8

    @property
    def _can_probe(self) -> bool:
        return self._rounds < MOST_ROUNDS - 1 and self._probes_left > 0

    def _safe_bits(self, count: int, piece: int) -> int:
        """The width for a level of so many pieces. Guesses will settle some of them cheaply."""
        rolled = math.ceil(count * max(1 - self.found_share, 0.25))
        return self._inquiry.safe_bits(rolled * self.area.usual_offsets(rolled, piece) + 4 * count)

    def _polynomial_for(self, parents: int, family: int, piece: int) -> Polynomial:
        """A new one costs a hash more for each parent, and hashing the data again."""
        bits, before = self._safe_bits(parents * family, piece), self.level.polynomial
        rehashed = parents * self.level.piece
        if bits > before.bits + 1:  # with room for the levels to come
            return self._inquiry.polynomial(min(bits + (4 if rehashed >> 24 else 1), 64))
        levels = (piece // SMALLEST_PIECE).bit_length() // 3 + 1
        saved = parents * ((before.bits - bits - 1) * (family - 1) * levels - bits) / 8
        return self._inquiry.polynomial(bits + 1) if saved > rehashed / 4096 else before

    def _search(self, level: Level, ratio: float) -> NDArray[np.bool_]:
        hasher = self.area.old.hasher(level.polynomial)
        search = Search(self.area, hasher, level.starts, level.hashes, level.piece)
        effort = 0.25 if self._inquiry.terms.is_fast else 1
        places = search.run(ratio, self._inquiry.most_comparisons(level.polynomial.bits), effort)
        starts = level.starts[places >= 0]
        matches = self.area.matches.plus(starts, starts + level.piece, places[places >= 0] - starts)
        self.area = self.area._replace(matches=matches)
        self.level, self.ratio = level.only(places == MISSING), ratio
        self.found_share = 1 - len(self.level.starts) / len(places)
        self._rounds += 1
        return np.asarray(places != MISSING)

    def _doubts_all(self) -> bool:
        """Whether two levels of a large file have found nothing, so that it may be unrelated."""
        if self._is_related is not None or self._rounds < 2 or self.level.piece < 1024:
            return False
        size = self.stretch[1] - self.stretch[0]
        return size > 1 << 20 and self.missing.total > 0.98 * size

    def _next_piece(self, count: int) -> int | None:
        """The next length on the cheapest way down for so many pieces that hold one edit each."""
        piece, cost = self.level.piece, self._hash_bytes
        ratio = self.ratio * _SAVING
        best, next_piece = count * piece * ratio, None
        sure_bytes = self._inquiry.spent + self._given_up.total * ratio
        round_cost = self._inquiry.round_cost + _ROUND_SHARE * sure_bytes
        for depth in range(1, (piece // SMALLEST_PIECE).bit_length()):
            left = count * (piece >> depth) * ratio
            # Halving takes the fewest hashes, but too many round trips.
            for rounds in range(1, min((depth + 1) // 2, MOST_ROUNDS - self._rounds) + 1):
                hashes = count * ((2 ** (depth / rounds) - 1) * cost + 1.5)
                total = rounds * (round_cost + hashes) + left
                if total < best:
                    best, next_piece = total, piece >> min(round(depth / rounds), 6)
        # Where next to nothing was found, edits are dense, and the next level would fail too.
        is_dense = self.found_share < 0.05 and count >= 16
        if next_piece and is_dense and piece // 16 * self.ratio * 2 * _SURE_SHARE > cost:
            return min(next_piece, piece // 16)
        return next_piece

    def _sides(self) -> Indices:
        """For each missing piece, on how many sides it borders on what is known."""
        starts, missing = self.level.starts, self._given_up | self.level.spans
        before, after = missing.holds(starts - 1), missing.holds(starts + self.level.piece)
        before |= starts == 0
        after |= starts + self.level.piece >= self._inquiry.terms.size
        return 2 - before.astype(np.int64) - after

    def _edges_that_pay(self, piece: int) -> NDArray[np.bool_]:
        """A match beside a missing piece reaches half way into it, on average."""
        family = self.level.piece // piece
        saved = np.array([0, 1, 2]) * (family - 1) / 2 * piece * self.ratio * _SAVING
        pays = saved * self._edge_trust > (family - 1) * self._hash_bytes + 1.5
        return np.asarray(pays[self._sides()])

    def _others_that_pay(self, doubtful: NDArray[np.bool_], piece: int) -> Talk[NDArray[np.bool_]]:
        """Away from an edge, only a probe tells whether smaller pieces would be found."""
        # What is found amid dense edits is the dullest part, which would have compressed best.
        level, saving = self.level, self.ratio * (0.4 + 0.55 * self.ratio**2)

        def cost(length: int) -> float:  # of the hashes down to this length, for each byte
            return (self._hash_bytes + 0.5) * (1 / length - 1 / level.piece)

        spans = level.only(doubtful).spans.clipped(*self.stretch)
        is_cheap = cost(piece) < _SURE_SHARE * self.ratio
        if self._inquiry.terms.is_fast:
            return np.full(len(doubtful), is_cheap)
        if self._probe:
            self._probe = self._probe.within(level.spans, spans.total * self.ratio)
        if (
            not (self._probe or is_cheap)
            and spans.total * self.ratio >= _LEAST_STAKE
            and self._can_probe
        ):
            cell = max(power_of_two(math.ceil(self._hash_bytes / self.ratio)), SMALLEST_PIECE)
            self._rounds, self._probes_left = self._rounds + 1, self._probes_left - 1
            self._probe = yield from probes.probe(
                self._inquiry, self.area, spans, min(cell, piece), self.ratio
            )
        if not self._probe:
            return np.full(len(doubtful), is_cheap or _UNPROBED_SHARE * saving > cost(piece))
        # Going on pays if it does as far as single cells, or as far as runs of them.
        cell = min(self._probe.cell, piece)
        cells, runs = self._probe.expected(level.starts, level.piece)
        pays = cells * saving > cost(cell)
        # A probe can miss what is rare. Where even edges yield nothing, it probably has not.
        unseen = 0.5 * self._edge_trust / len(self._probe.starts) + 0.002
        if piece > cell:
            pays |= (runs + unseen) * saving > cost(piece)
        return np.asarray(pays)


def _with_last_children(parents: Level, sent: Hashes, piece: int) -> Hashes:
    """The hashes of all children. Those past the end of the file are zeros."""
    family = parents.piece // piece
    children = np.zeros((len(parents.starts), family), np.uint64)
    children[:, :-1].flat[: len(sent)] = sent
    # A hash is linear, so the parent's differs from that of the other children by the last one's.
    children[:, -1] = parents.hashes ^ parents.polynomial.join(children, piece)
    return children.ravel()
