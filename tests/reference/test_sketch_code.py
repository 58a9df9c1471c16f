"""The code that the daemons run is an instance of the lemmas, lane by lane."""

from functools import cache
from itertools import combinations

import numpy as np

from _sketchcast_coordinator.research.function_updates import UpdateScheme, communication_cost
from _sketchcast_node.coding.decoder import Change, Decoder
from _sketchcast_node.coding.forms import Code, Form, derive
from _sketchcast_node.coding.frame import Frame
from _sketchcast_node.coding.layout import BLOCK_BYTES, LANES, Layout
from _sketchcast_node.coding.network import mix

BLOCKS = 6
LAYOUT = Layout(BLOCKS * BLOCK_BYTES)
CODE = Code(g=4, salt=1, locator=False)
WIDTH = LANES // CODE.g
SEEN = [0, 1, WIDTH - 1]  # the lanes of a stripe that the slow reference checks


@cache
def field():
    import galois

    # galois keeps one class per primitive element, so this mode leaves the kernels' field alone.
    return galois.GF(
        2**16,
        irreducible_poly=0x1002D,
        primitive_element=4,
        verify=False,
        compile="python-calculate",
    )


def symbols(rng, *shape):
    return rng.integers(1, 2**16, shape, dtype=np.uint16)


def whole(file):
    return derive(Frame.plain(file, LAYOUT), Form.WHOLE, 0, BLOCKS, CODE)


def sketch(file, rows):
    return derive(Frame.plain(file, LAYOUT), Form.SKETCH, 0, rows, CODE)[:rows]


def matrix_s(rows):
    """The sketch of the identity matrix."""
    identity = np.eye(BLOCKS, LANES, dtype=np.uint16)
    return field()(Frame.coded(identity, LAYOUT, LANES).sketch(0, rows)[:rows, :BLOCKS])


def messages(rows):
    """One column per lane of a stripe: its symbols in every stripe of every row."""
    return field()(rows.reshape(-1, WIDTH)[:, SEEN])


def in_every_row(coefficients):
    return field()(np.kron(np.eye(BLOCKS, dtype=np.uint16), coefficients))


def test_a_terminal_is_lemma_1_with_the_identity_for_a():
    rng, epsilon = np.random.default_rng(0), 2
    a = field().Identity(BLOCKS)
    scheme = UpdateScheme(matrix_s(2 * epsilon), a, epsilon)  # checks S on every support
    assert len(scheme.s) == communication_cost(a, epsilon)
    old = symbols(rng, BLOCKS, LANES)
    held = field()(whole(old)[:, SEEN])
    nothing = np.zeros((0, CODE.g), np.uint16)
    for size in range(epsilon + 1):
        for changed in map(list, combinations(range(BLOCKS), size)):
            new = old.copy()
            new[changed] ^= symbols(rng, size, LANES)
            packet = sketch(new, 2 * epsilon)
            assert np.array_equal(packet[:, SEEN], scheme.encoder() @ field()(whole(new)[:, SEEN]))

            change = Decoder(Frame.plain(old, LAYOUT), 0, CODE).attempt(packet, nothing, nothing)
            assert isinstance(change, Change)
            decoded = old.copy()
            decoded[change.blocks] ^= change.rows
            by_the_lemma = scheme.decode([field()(packet[:, SEEN])], held)
            assert np.array_equal(whole(decoded)[:, SEEN], by_the_lemma)
            assert np.array_equal(decoded, new)


def test_a_relay_that_caches_one_mixed_stripe_is_lemmas_2_and_3():
    rng, epsilon = np.random.default_rng(1), 1
    vectors = [symbols(rng, 1, CODE.g), symbols(rng, 2, CODE.g)]  # what two in-neighbours hold
    weights = [symbols(rng, 1, 1), symbols(rng, 1, 2)]  # how the relay mixes their stripes
    ps, cs = list(map(in_every_row, vectors)), list(map(in_every_row, weights))
    a = np.hstack(cs) @ np.vstack(ps)
    scheme = UpdateScheme(matrix_s(2 * epsilon), a, epsilon)
    encoders = scheme.sender_encoders(cs, ps)
    assert len(scheme.s) == communication_cost(a, epsilon)

    def cached(file):
        stripes = mix(np.vstack(vectors), whole(file), WIDTH)
        return messages(mix(np.hstack(weights), stripes, WIDTH))

    old = symbols(rng, BLOCKS, LANES)
    for block in range(BLOCKS):
        new = old.copy()
        # One stripe's worth of symbols in a row changes one symbol of each message.
        new[block, :WIDTH] ^= symbols(rng, WIDTH)
        sent = sketch(new, 2 * epsilon)
        packets = [
            messages(mix(weight, mix(vector, sent, WIDTH), WIDTH))
            for vector, weight in zip(vectors, weights, strict=True)
        ]
        for packet, h, p in zip(packets, encoders, ps, strict=True):
            assert np.array_equal(packet, h @ (p @ messages(whole(new))))
        assert not np.array_equal(cached(old), cached(new))
        assert np.array_equal(scheme.decode(packets, cached(old)), cached(new))
