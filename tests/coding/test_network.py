import numpy as np
import pytest

from _sketchcast_node.coding.network import express, independent, matmul, mix
from tests.coding.oracle import symbols


def test_selecting_stripes_copies_them(rng):
    rows, identity = symbols(rng, 5, 4 * 32), np.eye(4, dtype=np.uint16)
    assert mix(identity, rows, 32) is rows
    chosen = mix(identity[[3, 0, 3]], rows, 32)
    assert np.array_equal(chosen, np.hstack([rows[:, 96:], rows[:, :32], rows[:, 96:]]))
    assert chosen.flags.c_contiguous


def test_mixing_can_be_undone(rng):
    rows, vectors, identity = symbols(rng, 7, 2048), symbols(rng, 16, 16), np.eye(16, dtype="u2")
    mixed = mix(vectors, rows, 128)
    assert not np.array_equal(mixed, rows)
    assert np.array_equal(mix(express(identity, vectors), mixed, 128), rows)


def test_independent_keeps_the_first_comers(rng):
    a, b, c = symbols(rng, 3, 16)
    assert independent(np.array([0 * a, a, a, b, a ^ b, c, b ^ c])) == [1, 3, 5]
    assert independent(symbols(rng, 200, 64)) == list(range(64))


def test_express_prefers_the_earliest_vectors(rng):
    basis = symbols(rng, 5, 16)
    vectors = np.vstack([basis[:2], basis[0] ^ basis[1], basis[2:], basis])
    targets = matmul(symbols(rng, 3, 5), basis)
    coefficients = express(targets, vectors)
    assert np.array_equal(matmul(coefficients, vectors), targets)
    assert np.flatnonzero(coefficients.any(axis=0)).tolist() == [0, 1, 3, 4, 5]
    assert express(np.vstack([targets, symbols(rng, 1, 16)]), vectors) is None


def test_no_vectors_at_all(backend, rng):
    none, some = symbols(rng, 0, 16), symbols(rng, 2, 16)
    assert independent(none) == []
    assert express(none, some).shape == (0, 2)
    assert express(none, none).shape == (0, 0)
    assert express(some, none) is None
    assert np.array_equal(matmul(express(0 * some, none), none), 0 * some)
    assert matmul(symbols(rng, 0, 2), some).shape == (0, 16)
    assert mix(none, symbols(rng, 3, 16), 1).shape == (3, 0)
    assert mix(some, symbols(rng, 0, 512), 32).shape == (0, 64)


def test_mismatched_shapes_are_refused(rng):
    with pytest.raises(ValueError, match="stripes"):
        mix(symbols(rng, 2, 3), symbols(rng, 1, 64), 32)
    with pytest.raises(ValueError, match="multiply"):
        matmul(symbols(rng, 2, 3), symbols(rng, 2, 3))
