"""The paper's three function-update lemmas, on galois, for any matrix A and a small B.

A receiver holds A·x. The message becomes x + e, where e has at most ε non-zero symbols and nobody
knows which. With a field of q ≥ 2ε·B^2ε elements there is a matrix S of γ = min(2ε, rank A) rows
such that the receiver always finds A·(x + e) from

1. S·A·(x + e), sent by a source that sees the message;
2. S·C·P·(x + e), sent by one that sees only P·(x + e), where A = C·P;
3. the S·C_i·P_i·(x + e) of several senders that each see P_i·(x + e), where A = Σ C_i·P_i.

All three give the decoder the same sum, so they share S and the decoder. Both are found by going
through every support, which takes time exponential in ε.

>>> import galois, numpy as np
>>> GF = galois.GF(37, compile="python-calculate")
>>> a = GF([[1, 2, 3, 4], [0, 1, 5, 9], [7, 0, 0, 1]])
>>> scheme = design(a, epsilon=1, rng=np.random.default_rng(0))
>>> x, e = GF([3, 1, 4, 1]), GF([0, 0, 20, 0])
>>> packet = scheme.encoder() @ (x + e)
>>> len(packet), np.array_equal(scheme.decode([packet], a @ x), a @ (x + e))
(2, True)
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np

from _sketchcast_node.errors import SketchcastError

Matrix: TypeAlias = Any  # a galois.FieldArray, whose class is its field

MAX_SUPPORTS = 100_000
# At the lemmas' field size a draw fails with a probability of at most 1/(2ε)!, by Schwartz-Zippel.
_DRAWS = 64


class LemmaError(SketchcastError, ValueError):
    """The arguments do not meet the conditions of a lemma."""


def sufficient_field_size(length: int, epsilon: int) -> int:
    """The lemmas' bound on q, 2ε·B^2ε. Smaller fields often do."""
    return int(2 * epsilon * length ** (2 * epsilon))


def communication_cost(a: Matrix, epsilon: int) -> int:
    """The paper's γ: the symbols in a packet."""
    return min(2 * epsilon, _rank(a))


def separates(s: Matrix, a: Matrix, epsilon: int) -> bool:
    """Whether S·A·e determines A·e for every ε-sparse e.

    Two such vectors differ in at most 2ε places, so S must keep the rank of any 2ε columns of A.
    """
    h = s @ a
    return all(_rank(h[:, t]) == _rank(a[:, t]) for t in _supports(a.shape[1], 2 * epsilon))


def design(a: Matrix, epsilon: int, rng: np.random.Generator) -> "UpdateScheme":
    """A scheme for A that sends γ symbols, with S drawn at random until it is right."""
    field = type(a)
    _check_shape(a, epsilon)
    for _ in range(_DRAWS):
        s = field.Random((communication_cost(a, epsilon), len(a)), seed=rng)
        if separates(s, a, epsilon):
            return UpdateScheme(s, a, epsilon)
    raise LemmaError(
        f"found no S over a field of {field.order} elements; "
        f"one of {sufficient_field_size(a.shape[1], epsilon)} or more is sure to have one"
    )


class UpdateScheme:
    """The encoders and the decoder that one S gives. Messages are vectors, or columns of them."""

    def __init__(self, s: Matrix, a: Matrix, epsilon: int) -> None:
        _check_shape(a, epsilon)
        if not separates(s, a, epsilon):
            raise LemmaError(f"S·A confuses two changes of up to {epsilon} symbols; take another S")
        self.s = s
        self.a = a
        self.epsilon = epsilon
        h = s @ a
        self._solvers = [_solver(h[:, t], a[:, t]) for t in _supports(a.shape[1], epsilon)]

    def encoder(self) -> Matrix:
        """Lemma 1: H = S·A, to be applied to x + e."""
        return self.s @ self.a

    def relay_encoder(self, c: Matrix, p: Matrix) -> Matrix:
        """Lemma 2: H = S·C, to be applied to P·(x + e)."""
        return self.sender_encoders([c], [p])[0]

    def sender_encoders(self, cs: Sequence[Matrix], ps: Sequence[Matrix]) -> list[Matrix]:
        """Lemma 3: H_i = S·C_i, to be applied to P_i·(x + e)."""
        fits = len(cs) == len(ps) > 0 and all(
            c.shape == (len(self.a), len(p)) and p.shape[1] == self.a.shape[1]
            for c, p in zip(cs, ps, strict=True)
        )
        if not fits or not np.array_equal(np.hstack(cs) @ np.vstack(ps), self.a):
            raise LemmaError("A is not C·P; give the factors of the A that S was chosen for")
        return [self.s @ c for c in cs]

    def decode(self, packets: Sequence[Matrix], held: Matrix) -> Matrix:
        """A·(x + e) from every sender's packet and A·x.

        A change of more than ε symbols either raises LemmaError or gives a wrong answer.
        """
        syndromes = sum(packets[1:], packets[0]) - self.s @ held  # S·A·e
        if held.ndim == 1:
            return held + self._changes(syndromes[:, np.newaxis])[:, 0]
        return held + self._changes(syndromes)

    def _changes(self, syndromes: Matrix) -> Matrix:
        """A·e for each column. Any sparse e that explains a syndrome gives the same."""
        changes = type(self.a).Zeros((len(self.a), syndromes.shape[1]))
        left = np.arange(syndromes.shape[1])
        for checks, solve in self._solvers:
            fits = ~np.asarray(checks @ syndromes[:, left]).any(axis=0)
            changes[:, left[fits]] = solve @ syndromes[:, left[fits]]
            left = left[~fits]
            if not len(left):
                return changes
        raise LemmaError(f"more than {self.epsilon} symbols changed; design for a larger ε")


def _solver(h: Matrix, a: Matrix) -> tuple[Matrix, Matrix]:
    """For one support's columns: rows that vanish on just the H·e, and a map from H·e to A·e."""
    field, (rows, width) = type(h), h.shape
    reduced = np.hstack([h, field.Identity(rows)])
    if h.size:
        reduced = reduced.row_reduce(ncols=width)  # type: ignore[attr-defined]
    pivots = [int(np.flatnonzero(row)[0]) for row in reduced[:, :width] if np.count_nonzero(row)]
    steps = reduced[:, width:]
    return steps[len(pivots) :], a[:, pivots] @ steps[: len(pivots)]


def _supports(length: int, weight: int) -> Iterator[list[int]]:
    """The largest sets of at most `weight` places. The smaller ones lie inside them."""
    size = min(weight, length)
    if math.comb(length, size) > MAX_SUPPORTS:
        raise LemmaError(
            f"{size} of {length} places make over {MAX_SUPPORTS:,} supports; take a smaller B or ε"
        )
    return map(list, combinations(range(length), size))


def _rank(matrix: Matrix) -> int:
    return int(np.linalg.matrix_rank(matrix)) if matrix.size else 0


def _check_shape(a: Matrix, epsilon: int) -> None:
    if a.ndim != 2 or not 0 <= epsilon <= a.shape[1]:
        raise LemmaError("A must be a matrix of B columns, and ε must lie between 0 and B")
