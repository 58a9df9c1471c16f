"""Bulk arithmetic: the C extension, or galois where that could not be built."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from _sketchcast_node.coding.arrays import Buffer, Indices, Matrix

if TYPE_CHECKING:
    from _sketchcast_node.coding import _native

    backend = _native
else:
    try:
        import _sketchcast_node.coding._native as backend
    except ImportError:
        warnings.warn(
            "sketchcast's C extension is missing, so coding runs on galois, about a hundred times "
            "slower; install a C compiler and Python's headers, then reinstall sketchcast",
            RuntimeWarning,
            stacklevel=1,
        )
        from _sketchcast_node.coding import reference as backend


def gather(data: Buffer, where: Indices, shifts: Indices, width: int) -> Matrix:
    """Rows `where` of `data`, each rolled right by its shift. Row -1 is zero."""
    out = np.empty((len(where), width), np.uint16)
    backend.gather(data, where, shifts, out)
    return out


def sketch(data: Buffer, where: Indices, shifts: Indices, width: int, rows: int) -> Matrix:
    """The first `rows` rows of H @ gather(...)."""
    out = np.zeros((rows, width), np.uint16)
    if rows and width and where.max(initial=-1) != -1:
        backend.sketch(data, where, shifts, out)
    return out


def fingerprint(
    data: Buffer, where: Indices, shifts: Indices, width: int, weights: Matrix
) -> Matrix:
    """Halve the rows of gather(...) once per weight, to even lanes + weight * odd lanes."""
    out = np.empty((len(where), width >> len(weights)), np.uint16)
    if out.size:
        backend.fingerprint(data, where, shifts, weights[None], out)
    return out


def mix(coefficients: Matrix, rows: Matrix, lanes: int) -> Matrix:
    """In every row, `coefficients` @ its stripes of `lanes` symbols."""
    shape = len(rows), len(coefficients) * lanes
    if not rows.size:
        return np.zeros(shape, np.uint16)
    out = np.empty(shape, np.uint16)
    backend.mix(np.ascontiguousarray(coefficients), np.ascontiguousarray(rows), out)
    return out


def reduce(matrix: Matrix, candidates: int) -> tuple[Matrix, Indices]:
    """The reduced row echelon form, and its pivots, which lie in the first `candidates` columns."""
    reduced, is_pivot = np.array(matrix, order="C"), np.zeros(candidates, np.int64)
    backend.reduce(reduced, is_pivot)
    return reduced, np.flatnonzero(is_pivot)


def solve(sketch: Matrix, points: Indices) -> tuple[Matrix, Matrix]:
    """The changes at `points`, and a residue that is zero if they explain all of `sketch`.

    The residue is itself a sketch, in the rows that are left, of changes at the other points.
    """
    out = np.empty(sketch.shape, np.uint16)
    backend.solve(np.ascontiguousarray(sketch), points, out)
    return out[: len(points)], out[len(points) :]


def decode_lanes(sketch: Matrix, blocks: int, most: int) -> tuple[Indices, Matrix, Matrix]:
    """Per lane: how many symbols changed (-1 for more than `most`), in which rows, and by what."""
    counts = np.empty(sketch.shape[1], np.int64)
    points, values = np.zeros((2, len(counts), most), np.uint16)
    backend.decode_lanes(np.ascontiguousarray(sketch), np.array([blocks]), counts, points, values)
    return counts, points, values
