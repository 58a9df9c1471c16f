"""The definitions of docs/mathematics.md, written directly on galois."""

from functools import cache

import numpy as np


@cache
def field():
    import galois

    return galois.GF(2**16, irreducible_poly=0x1002D, primitive_element=2, verify=False)


def symbols(rng, *shape):
    return rng.integers(0, 65536, shape, np.uint16)


def times(a, b):
    return np.asarray(field()(a) * field()(b), np.uint16)


def product(a, b):
    result = np.zeros((len(a), b.shape[1]), np.uint16)
    for column, row in zip(a.T, b, strict=True):
        result ^= times(column[:, None], row)
    return result


def check_matrix(rows, points):
    """H[j, i] = X_j(points[i]), the product of W_k(points[i]) over the set bits k of j."""
    h = field().Ones((rows, len(points)))
    vanishing, at_bits = field()(points), field()(1 << np.arange(16))
    for k in range((rows - 1).bit_length()):
        h[np.arange(rows) >> k & 1 == 1] *= vanishing / at_bits[k]
        vanishing, at_bits = vanishing * (vanishing + at_bits[k]), at_bits * (at_bits + at_bits[k])
    return np.asarray(h, np.uint16)


def sketch(rows, points, values):
    return product(check_matrix(rows, points), values)
