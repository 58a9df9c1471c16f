"""The linear network code. Coding vectors are the rows of (k, g) matrices, and k may be 0."""

import numpy as np

from _sketchcast_node.coding import kernels
from _sketchcast_node.coding.arrays import Matrix


def mix(coefficients: Matrix, rows: Matrix, w: int) -> Matrix:
    """Turn the k stripes of `w` lanes in each row into m, by (m, k) coefficients.

    For the identity, the result is `rows` itself.
    """
    m, k = coefficients.shape
    if rows.shape[1] != k * w:
        raise ValueError(f"rows of {rows.shape[1]} lanes are not {k} stripes of {w}")
    if m and (coefficients.sum(axis=1) == 1).all():  # it only selects stripes
        chosen = coefficients.argmax(axis=1)
        if np.array_equal(chosen, np.arange(k)):
            return rows
        stripes: Matrix = rows.reshape(len(rows), k, w).take(chosen, axis=1)
        return stripes.reshape(len(rows), m * w)
    return kernels.mix(coefficients, rows, w)


def matmul(a: Matrix, b: Matrix) -> Matrix:
    if a.shape[1] != len(b):
        raise ValueError(f"cannot multiply {a.shape} by {b.shape}")
    return kernels.mix(a, b.reshape(1, b.size), b.shape[1]).reshape(len(a), b.shape[1])


def independent(vectors: Matrix) -> list[int]:
    """The rows that are not in the span of the rows before them."""
    chosen: list[int] = kernels.reduce(vectors.T, len(vectors))[1].tolist()
    return chosen


def express(targets: Matrix, vectors: Matrix) -> Matrix | None:
    """C with C @ vectors == targets, using the earliest vectors; None if there is none."""
    reduced, chosen = kernels.reduce(np.concatenate([vectors, targets]).T, len(vectors))
    solutions = reduced[:, len(vectors) :]
    if solutions[len(chosen) :].any():
        return None
    coefficients = np.zeros((len(targets), len(vectors)), np.uint16)
    coefficients[:, chosen] = solutions[: len(chosen)].T
    return coefficients
