"""Asking for hashes: how wide they must be, and the round trips that they take."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from _sketchcast_node.alignment.content import Polynomial
from _sketchcast_node.alignment.questions import HashQuestion, Talk, ask_all
from _sketchcast_node.coding.arrays import Hashes

QUESTION_BYTES = 160  # what the headers of a question and its answer take, about
SAFETY_BITS = 10  # a search finds a false match at most once in 2^10 times
_RETRY_BITS = 16
_LEAST_BITS = 8


class Terms(NamedTuple):
    """What all receivers of a version agree on."""

    size: int
    salt: int  # from the version's digest
    link_rate: int = 0  # bytes a second, or 0 if not known
    attempt: int = 0  # raised after a digest mismatch: it gives other hashes, and wider ones


class Hashed(NamedTuple):
    ratio: float  # the share of their size to which the pieces compress
    hashes: Hashes


class Inquiry:
    """All the questions for hashes in one dialogue."""

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self._polynomials: dict[int, Polynomial] = {}
        self.spent = 0  # bytes so far, both ways

    def safe_bits(self, comparisons: int) -> int:
        """A width at which so many comparisons are unlikely to give a false match."""
        # A large file takes many searches, and a false match in any of them spoils it.
        searches = max(self._terms.size >> 26, 1)
        bits = math.ceil(math.log2(comparisons * searches)) + SAFETY_BITS
        return min(max(bits, _LEAST_BITS) + _RETRY_BITS * self._terms.attempt, 64)

    def polynomial(self, bits: int) -> Polynomial:
        if bits not in self._polynomials:
            self._polynomials[bits] = Polynomial.draw(self._terms.salt, self._terms.attempt, bits)
        return self._polynomials[bits]

    def ask(self, wishes: Sequence[HashQuestion]) -> Talk[list[Hashed]]:
        """In one round trip."""
        parts = [list(wish.split()) for wish in wishes]
        questions = [part.encode(self._terms.size) for some in parts for part in some]
        answers = iter((yield from ask_all(questions)))
        self.spent += sum(QUESTION_BYTES + len(q.text) + q.most for q in questions)
        results = []
        for wish, some in zip(wishes, parts, strict=True):
            ratios, hashes = zip(*(part.read_answer(next(answers)) for part in some), strict=True)
            packed = sum(r * part.spans.total for r, part in zip(ratios, some, strict=True))
            results.append(Hashed(packed / wish.spans.total, np.concatenate(hashes)))
        return results
