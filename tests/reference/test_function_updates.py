"""The three lemmas, for every message and every change at small sizes."""

import doctest
from itertools import combinations, product

import numpy as np
import pytest

from _sketchcast_coordinator.research import function_updates
from _sketchcast_coordinator.research.function_updates import (
    LemmaError,
    UpdateScheme,
    communication_cost,
    design,
    separates,
    sufficient_field_size,
)


def field(order):
    import galois

    return galois.GF(order, compile="python-calculate")  # compiling takes longer than these tests


def sparse_vectors(gf, length, weight):
    """Every vector with at most `weight` non-zero symbols, as columns."""
    columns = []
    for size in range(weight + 1):
        for places in combinations(range(length), size):
            for values in product(range(1, gf.order), repeat=size):
                columns.append(np.zeros(length, int))
                columns[-1][list(places)] = values
    return gf(np.array(columns).T)


def all_pairs(gf, length, epsilon):
    """Every message beside every change."""
    x, e = sparse_vectors(gf, length, length), sparse_vectors(gf, length, epsilon)
    return np.repeat(x, e.shape[1], axis=1), np.tile(e, x.shape[1])


def of_rank(gf, rows, length, rank, rng):
    while True:
        a = gf.Random((rows, rank), seed=rng) @ gf.Random((rank, length), seed=rng)
        if np.linalg.matrix_rank(a) == rank:
            return a


def test_the_example_in_the_docstring():
    assert tuple(doctest.testmod(function_updates)) == (0, 7)


def test_lemma_1_for_every_message_and_change_at_the_stated_field_size():
    gf, rng = field(19), np.random.default_rng(1)
    assert gf.order >= sufficient_field_size(3, 1) == 18
    a = of_rank(gf, 3, 3, 3, rng)
    scheme = design(a, 1, rng)
    x, e = all_pairs(gf, 3, 1)
    packet = scheme.encoder() @ (x + e)
    assert packet.shape == (2, 19**3 * 55)
    assert np.array_equal(scheme.decode([packet], a @ x), a @ (x + e))


@pytest.mark.parametrize("epsilon", (0, 1, 3))
@pytest.mark.slow
def test_lemma_1_for_every_matrix(epsilon):
    gf, rng = field(2), np.random.default_rng(2)
    x, e = all_pairs(gf, 3, epsilon)
    for entries in product(range(2), repeat=6):
        a = gf(entries).reshape(2, 3)
        scheme = design(a, epsilon, rng)
        assert len(scheme.s) == min(2 * epsilon, np.linalg.matrix_rank(a))
        assert np.array_equal(scheme.decode([scheme.encoder() @ (x + e)], a @ x), a @ (x + e))


@pytest.mark.parametrize(
    ("order", "length", "rank", "epsilon"),
    [(53, 5, 1, 1), (53, 5, 4, 1), (11, 5, 5, 2), (7, 6, 3, 2)],
)
@pytest.mark.parametrize("widths", [[5], [1, 2, 1, 3]])
def test_lemmas_2_and_3_for_every_change(order, length, rank, epsilon, widths):
    gf, rng = field(order), np.random.default_rng(3)
    c = of_rank(gf, 5, sum(widths), rank, rng)
    p = of_rank(gf, sum(widths), length, min(sum(widths), length), rng)
    a = c @ p
    cuts = np.cumsum(widths)[:-1]
    cs, ps = np.hsplit(c, cuts), np.vsplit(p, cuts)
    scheme = design(a, epsilon, rng)
    e = sparse_vectors(gf, length, epsilon)
    x = gf.Random(e.shape, seed=rng)

    packets = [
        h @ (seen @ (x + e)) for h, seen in zip(scheme.sender_encoders(cs, ps), ps, strict=True)
    ]
    assert {len(packet) for packet in packets} == {communication_cost(a, epsilon)}
    assert np.array_equal(sum(packets[1:], packets[0]), scheme.relay_encoder(c, p) @ (p @ (x + e)))
    assert np.array_equal(scheme.decode(packets, a @ x), a @ (x + e))


def test_the_rank_test_agrees_with_the_definition_for_every_s():
    gf = field(2)
    a = gf([[1, 0, 0, 1], [0, 1, 0, 0], [0, 0, 1, 0]])
    e = sparse_vectors(gf, 4, 1)
    wanted = [tuple(column) for column in (a @ e).T.tolist()]
    verdicts = set()
    for entries in product(range(2), repeat=6):
        s = gf(entries).reshape(2, 3)
        sent = [tuple(column) for column in (s @ a @ e).T.tolist()]
        decodable = len(set(sent)) == len(set(zip(sent, wanted, strict=True)))
        assert separates(s, a, 1) == decodable
        verdicts.add(decodable)
    assert verdicts == {True, False}


def test_one_symbol_fewer_never_does():
    gf = field(5)
    assert not any(separates(gf([row]), gf.Identity(3), 1) for row in product(range(5), repeat=3))


def test_what_breaks_a_condition_is_refused():
    gf, rng = field(101), np.random.default_rng(4)
    a = gf.Identity(4)
    scheme = UpdateScheme(gf([[1, 1, 1, 1], [0, 1, 2, 3]]), a, 1)
    with pytest.raises(LemmaError, match="more than 1 symbols"):
        scheme.decode([scheme.encoder() @ gf([1, 100, 0, 0])], gf.Zeros(4))
    with pytest.raises(LemmaError, match="A is not C·P"):
        scheme.relay_encoder(a, a + a)
    with pytest.raises(LemmaError, match="confuses"):
        UpdateScheme(gf.Ones((2, 4)), a, 1)
    with pytest.raises(LemmaError, match="32 or more"):
        design(field(2).Identity(4), 1, rng)  # no binary code of length 4 has this distance
    with pytest.raises(LemmaError, match="supports"):
        design(gf.Identity(40), 4, rng)
