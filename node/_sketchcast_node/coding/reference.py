"""The kernels of _native.pyi on galois, for machines without a compiler."""

import threading
from functools import cache

import galois
import numpy as np

from _sketchcast_node.coding.arrays import Buffer, Indices, Matrix, power_of_two
from _sketchcast_node.coding.reference_pieces import (  # noqa: F401
    hash_windows,
    irreducible,
    join,
    make_index,
    move,
    search,
)

_FIELD = galois.GF(2**16, irreducible_poly=0x1002D, primitive_element=2, verify=False)
_LOCK = threading.Lock()  # galois keeps the field that it is compiling for in globals
_SYMBOLS_AT_ONCE = 1 << 20


def gather(data: Buffer, where: Indices, shifts: Indices, out: Matrix, /) -> None:
    stored, size = np.frombuffer(data, np.uint8), 2 * out.shape[1]
    for row, index, shift in zip(out, where.tolist(), shifts.tolist(), strict=True):
        piece = stored[index * size : (index + 1) * size] if index >= 0 else stored[:0]
        padded = piece.tobytes().ljust(size, b"\0")
        row[:] = np.frombuffer(padded[size - 2 * shift :] + padded[: size - 2 * shift], np.uint16)


def sketch(data: Buffer, where: Indices, shifts: Indices, out: Matrix, /) -> None:
    size, width = power_of_two(len(out)), out.shape[1]
    step = max(size, min(power_of_two(_SYMBOLS_AT_ONCE // width), power_of_two(len(where))))
    out[:] = 0
    for start in range(0, len(where), step):
        some = where[start : start + step]
        if some.max() < 0:
            continue
        work = np.zeros((step, width), np.uint16)
        gather(data, some, shifts[start : start + step], work[: len(some)])
        for k in range(size.bit_length() - 1):
            lower, upper, skews = _halves(work, k, start)
            lower ^= upper
            upper ^= _times(skews, lower)
        out ^= np.bitwise_xor.reduce(work.reshape(-1, size, width))[: len(out)]


def fingerprint(
    data: Buffer, where: Indices, shifts: Indices, weights: Matrix, out: Matrix, /
) -> None:
    width = out.shape[1] << weights.shape[1]
    step = _SYMBOLS_AT_ONCE // width
    for start in range(0, len(where), step):
        some = slice(start, start + step)
        work = np.empty((len(where[some]), width), np.uint16)
        gather(data, where[some], shifts[some], work)
        for weight in weights.T:
            work = work[:, ::2] ^ _times(weight, work[:, 1::2])
        out[some] = work


def mix(coefficients: Matrix, rows: Matrix, out: Matrix, /) -> None:
    m, k = coefficients.shape
    stripes = rows.reshape(len(rows), k, -1)
    step = max(1, _SYMBOLS_AT_ONCE // rows.shape[1])
    for start in range(0, len(rows), step):
        some = slice(start, start + step)
        for i, mixed in enumerate(np.split(out[some], m, axis=1) if m else ()):
            used = np.flatnonzero(coefficients[i])
            terms = _times(coefficients[i, used, None], stripes[some, used])
            mixed[:] = np.bitwise_xor.reduce(terms, axis=1)


def reduce(matrix: Matrix, is_pivot: Indices, /) -> None:
    rank = 0
    for column in range(len(is_pivot)):
        candidates = rank + np.flatnonzero(matrix[rank:, column])
        is_pivot[column] = len(candidates) > 0
        if len(candidates):
            pivot = _over(matrix[candidates[0]], matrix[candidates[:1], column])
            matrix[candidates[0]] = matrix[rank]
            matrix ^= _times(matrix[:, column, None], pivot)
            matrix[rank] = pivot
            rank += 1


def solve(sketch: Matrix, points: Indices, out: Matrix, /) -> None:
    size, count = power_of_two(len(sketch)), len(points)
    products = np.ones(2 * size + count, np.uint16)  # of x - p over the points p other than x
    places = np.concatenate([np.arange(2 * size), points]).astype(np.uint16)
    for point in points.tolist():
        products = _times(products, np.maximum(places ^ point, 1))
    locator, slopes = products[: 2 * size, None], products[2 * size :, None]
    locator[points[points < 2 * size]] = 0

    u = np.zeros((size, sketch.shape[1]), np.uint16)
    u[size - len(sketch) :] = sketch[::-1]
    u = _dualize(u)
    z = _interpolate(_times(_evaluate(u, 0), locator[:size]), 0)
    omega = z ^ _interpolate(_times(_evaluate(u, size), locator[size:]), size)
    out[count:] = _dualize(z)[::-1][: len(sketch) - count]
    size, weights = power_of_two(count), _over(_subspace(size.bit_length() - 1)[:1], slopes)
    for start in set((points // size * size).tolist()):
        here = np.flatnonzero((start <= points) & (points < start + size))
        out[here] = _times(_evaluate(omega[:size], start)[points[here] - start], weights[here])


def decode_lanes(
    sketch: Matrix, limit: Indices, counts: Indices, points: Matrix, values: Matrix, /
) -> None:
    sums = _to_power_sums(sketch)
    recurrence, lengths = _berlekamp_massey(sums, points.shape[1])
    counts[:] = -1
    lanes = np.flatnonzero(lengths <= points.shape[1])
    sums, recurrence, lengths = sums[:, lanes], recurrence[:, lanes], lengths[lanes]
    degree = int(lengths.max(initial=0))
    product = np.zeros((degree + 1, len(lanes)), np.uint16)
    for i in range(degree):
        product[i:degree] ^= _times(recurrence[i], sums[: degree - i])

    size = power_of_two(degree + 1)
    locator = _reversed(recurrence, lengths, size)
    slope = np.zeros_like(locator)
    slope[: size - 1 : 2] = locator[1::2]
    omega = _reversed(product, lengths - 1, size)
    polynomials = _from_monomials(np.concatenate([locator, slope, omega], axis=1))
    span = max(size, min(power_of_two(int(limit[0])), power_of_two(1 + 2**18 // (len(lanes) + 1))))
    found = np.zeros(len(lanes), np.int64)
    for start in range(0, int(limit[0]), span):
        at = _evaluate(np.tile(polynomials, (span // size, 1)), start, size)[: limit[0] - start]
        locators, slopes, omegas = np.split(at, 3, axis=1)
        rows, columns = np.nonzero((locators == 0) & (slopes != 0))
        changes = _over(omegas[rows, columns], slopes[rows, columns])
        for row, column, change in zip(rows, columns, changes, strict=True):
            slot = lanes[column], found[column]
            points[slot], values[slot] = start + row, change
            found[column] += 1
    counts[lanes] = np.where(found == lengths, lengths, -1)


def _times(a: Matrix, b: Matrix) -> Matrix:
    with _LOCK:
        return np.asarray(a.view(_FIELD) * b.view(_FIELD), np.uint16)


def _over(a: Matrix, b: Matrix) -> Matrix:
    with _LOCK:
        return np.asarray(a.view(_FIELD) / b.view(_FIELD), np.uint16)


@cache
def _subspace(k: int) -> Matrix:
    """The coefficients of x, x^2, x^4, ... in W_k."""
    if not k:
        return np.ones(1, np.uint16)
    last = _subspace(k - 1)
    terms = np.pad(last, (0, 1)) ^ np.pad(_times(last, last), (1, 0))
    return _over(terms, _additive(terms, np.array([1 << k], np.uint16)))


def _additive(terms: Matrix, x: Matrix) -> Matrix:
    total = np.zeros_like(x)
    for term in terms[:, None]:
        total, x = total ^ _times(term, x), _times(x, x)
    return total


@cache
def _skews(k: int) -> Matrix:
    return _additive(_subspace(k), np.arange(0, 1 << 16, 2 << k).astype(np.uint16))


def _halves(work: Matrix, k: int, start: int) -> tuple[Matrix, Matrix, Matrix]:
    """Views of the rows without and with bit k, and W_k at the start of each pair of runs."""
    pairs = work.reshape(len(work) >> (k + 1), 2, 1 << k, work.shape[1])
    return pairs[:, 0], pairs[:, 1], _skews(k)[start >> (k + 1) :][: len(pairs), None, None]


def _evaluate(coefficients: Matrix, start: int, size: int = 0) -> Matrix:
    """The values from `start` on. With `size`, each run of so many rows is a polynomial."""
    work = coefficients.copy()
    for k in reversed(range((size or len(work)).bit_length() - 1)):
        lower, upper, skews = _halves(work, k, start)
        lower ^= _times(skews, upper)
        upper ^= lower
    return work


def _interpolate(work: Matrix, start: int) -> Matrix:
    for k in range(len(work).bit_length() - 1):
        lower, upper, skews = _halves(work, k, start)
        upper ^= lower
        lower ^= _times(skews, upper)
    return work


def _dualize(work: Matrix) -> Matrix:
    for k in range(len(work).bit_length() - 1):
        lower, upper, _ = _halves(work, k, 0)
        lower ^= upper
    return work


def _from_monomials(work: Matrix) -> Matrix:
    for k in reversed(range(1, len(work).bit_length() - 1)):
        runs, terms = work.reshape(len(work) >> (k + 1), 2 << k, work.shape[1]), _subspace(k)
        for j in reversed(range(1 << k, 2 << k)):
            runs[:, j] = _over(runs[:, j], terms[k:])
            runs[:, j - (1 << k) + (1 << np.arange(k))] ^= _times(terms[:k, None], runs[:, j, None])
    return work


def _to_power_sums(sketch: Matrix) -> Matrix:
    work = np.zeros((power_of_two(len(sketch)), sketch.shape[1]), np.uint16)
    work[: len(sketch)] = sketch
    for k in range(1, len(work).bit_length() - 1):
        runs, terms = work.reshape(len(work) >> (k + 1), 2 << k, work.shape[1]), _subspace(k)
        for j in range(1 << k, min(2 << k, len(sketch))):
            earlier = _times(terms[:k, None], runs[:, j - (1 << k) + (1 << np.arange(k))])
            runs[:, j] = _over(runs[:, j] ^ np.bitwise_xor.reduce(earlier, axis=1), terms[k:])
    return work[: len(sketch)]


def _berlekamp_massey(sums: Matrix, most: int) -> tuple[Matrix, Indices]:
    """Each lane's shortest recurrence and its length, which is only right up to `most`."""
    current = np.zeros((most + 1, sums.shape[1]), np.uint16)
    current[0] = 1
    saved, saved_miss = current.copy(), current[0].copy()
    lengths = np.zeros(sums.shape[1], np.int64)
    for i in range(len(sums)):
        saved = np.pad(saved[:-1], ((1, 0), (0, 0)))
        used = min(i, most) + 1
        miss = np.bitwise_xor.reduce(_times(current[:used], sums[i::-1][:used]))
        lengthens = (miss != 0) & (2 * lengths <= i)
        corrected = current ^ _times(_over(miss, saved_miss), saved)
        current, saved = corrected, np.where(lengthens, current, saved)
        saved_miss = np.where(lengthens, miss, saved_miss)
        lengths = np.where(lengthens, i + 1 - lengths, lengths)
    return current, lengths


def _reversed(polynomials: Matrix, degrees: Indices, size: int) -> Matrix:
    """Each lane's coefficients from its degree down, padded to `size` rows."""
    index = degrees - np.arange(size)[:, None]
    return np.where(index >= 0, np.take_along_axis(polynomials, index.clip(0), 0), np.uint16(0))
