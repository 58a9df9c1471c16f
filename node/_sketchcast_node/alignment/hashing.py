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
_RETRY_BITS = 16
_LEAST_BITS = 8


class Terms(NamedTuple):
    """What all receivers of a version agree on."""

    size: int
    salt: int  # from the version's digest
    link_rate: int = 0  # bytes a second, or 0 if not known
    attempt: int = 0  # raised after a digest mismatch: it gives other hashes, and wider ones

    @property
    def is_local(self) -> bool:
        """Whether the link is so fast that time matters much more than bytes."""
        return self.link_rate >= 250e6


class Hashed(NamedTuple):
    ratio: float  # the share of their size to which the pieces compress
    hashes: Hashes


class Inquiry:
    """All the questions for hashes in one dialogue."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        self._polynomials: dict[int, Polynomial] = {}
        self.spent = 0  # bytes so far, both ways
        # A large file takes many searches, and a false match in any of them spoils it.
        searches = (terms.size >> 26).bit_length()
        self._spare_bits = SAFETY_BITS + searches + _RETRY_BITS * terms.attempt

    @property
    def round_cost(self) -> int:
        """What a round trip is worth in bytes: its headers, and something for its time."""
        if self.terms.is_local:
            return 4096
        return QUESTION_BYTES + 40 + min(self.terms.size >> 15, 800)

    def safe_bits(self, comparisons: int) -> int:
        """A width at which so many comparisons are unlikely to give a false match."""
        return min(max(math.ceil(math.log2(comparisons)) + self._spare_bits, _LEAST_BITS), 64)

    def most_comparisons(self, bits: int) -> float:
        """How many a search may make: a few times what the width was chosen for."""
        return 2.0 ** (bits - self._spare_bits + 2) if bits < 64 else math.inf

    def polynomial(self, bits: int) -> Polynomial:
        if bits not in self._polynomials:
            self._polynomials[bits] = Polynomial.draw(self.terms.salt, self.terms.attempt, bits)
        return self._polynomials[bits]

    def ask(self, wishes: Sequence[HashQuestion]) -> Talk[list[Hashed]]:
        """In one round trip."""
        parts = [list(wish.split()) for wish in wishes]
        questions = [part.encode(self.terms.size) for some in parts for part in some]
        answers = iter((yield from ask_all(questions)))
        self.spent += sum(QUESTION_BYTES + len(q.text) + q.most for q in questions)
        results = []
        for wish, some in zip(wishes, parts, strict=True):
            ratios, hashes = zip(*(part.read_answer(next(answers)) for part in some), strict=True)
            packed = sum(r * part.spans.total for r, part in zip(ratios, some, strict=True))
            results.append(Hashed(packed / wish.spans.total, np.concatenate(hashes)))
        return results
