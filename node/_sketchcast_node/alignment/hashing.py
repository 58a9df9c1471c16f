"""Asking for hashes: how wide they must be, and the round trips that they take."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from _sketchcast_node.alignment.content import Polynomial
from _sketchcast_node.alignment.questions import HashQuestion, Talk, ask_all
from _sketchcast_node.coding.arrays import Hashes

QUESTION_BYTES = 160  # what the headers of a question and its answer take, about
SAFETY_BITS = 11  # a search of the usual extent finds a false match once in 2^11 times
LOOPBACK_RATE = 1 << 40  # stands for no link at all
_RETRY_BITS = 16
_LEAST_BITS = 8


class Terms(NamedTuple):
    """What all receivers of a version agree on."""

    size: int
    salt: int  # from the version's digest
    link_rate: int = 0  # bytes a second, or 0 if not known
    attempt: int = 0  # raised after a digest mismatch: it gives other hashes, and wider ones

    @property
    def is_fast(self) -> bool:
        """Whether the link is so fast that time matters much more than bytes."""
        return self.link_rate >= 250e6

    @property
    def is_loopback(self) -> bool:
        """Whether the holder is on this machine, where even compressing does not pay."""
        return self.link_rate >= LOOPBACK_RATE


class Hashed(NamedTuple):
    ratio: float  # the share of their size to which the pieces compress
    hashes: Hashes


class Inquiry:
    """All the questions for hashes in one dialogue."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        self._polynomials: dict[int, Polynomial] = {}
        self.last_polynomial: Polynomial | None = None  # of the questions that are or were open
        self.spent = 0  # bytes so far, both ways
        # A large file takes many searches, and a false match in any of them spoils it.
        searches = (terms.size >> 26).bit_length()
        self._spare_bits = SAFETY_BITS + searches + _RETRY_BITS * terms.attempt

    @property
    def round_cost(self) -> int:
        """What a round trip is worth in bytes: its headers, and something for its time."""
        if self.terms.is_loopback:  # gaps still cost the source disk writes
            return max(self.terms.size >> 9, 4096)
        if self.terms.is_fast:
            return 4096
        return QUESTION_BYTES + 40 + min(self.terms.size >> 15, 800)

    def safe_bits(self, comparisons: int) -> int:
        """A width at which so many comparisons are unlikely to give a false match."""
        return min(max(math.ceil(math.log2(comparisons)) + self._spare_bits, _LEAST_BITS), 64)

    def most_comparisons(self, bits: int) -> float:
        """How many a search may make: a few times what the width was chosen for."""
        return 2.0 ** (bits - self._spare_bits + 2) if bits < 64 else math.inf

    def polynomial(self, bits: int) -> Polynomial:
        if self.terms.is_loopback:  # whole bytes, which `PlainAnswerer` can cut
            bits += -bits % 8
        if bits not in self._polynomials:
            self._polynomials[bits] = Polynomial.draw(self.terms.salt, self.terms.attempt, bits)
        return self._polynomials[bits]

    def ask(self, wishes: Sequence[HashQuestion]) -> Talk[list[Hashed]]:
        """In one round trip."""
        parts = [list(wish.split()) for wish in wishes]
        questions = [part.encode(self.terms.size) for some in parts for part in some]
        self.last_polynomial = wishes[0].polynomial
        answers = iter((yield from ask_all(questions)))
        self.spent += sum(QUESTION_BYTES + len(q.text) + q.most for q in questions)
        results = []
        for wish, some in zip(wishes, parts, strict=True):
            ratios, hashes = zip(*(part.read_answer(next(answers)) for part in some), strict=True)
            packed = sum(r * part.spans.total for r, part in zip(ratios, some, strict=True))
            ratio = 1.0 if self.terms.is_loopback else packed / wish.spans.total
            results.append(Hashed(ratio, np.concatenate(hashes)))
        return results
