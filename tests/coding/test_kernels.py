"""Every implementation of the kernels against the definitions, computed by galois."""

import numpy as np
import pytest

from _sketchcast_node.coding import kernels
from tests.coding import oracle
from tests.coding.oracle import symbols

pytestmark = pytest.mark.usefixtures("backend")


def unaligned(matrix):
    return np.frombuffer(b"\0" + matrix.tobytes(), np.uint16, offset=1).reshape(matrix.shape)


def stored_frame(rng, count, width):
    """Bytes with a short last row, arguments that read them with holes, and what they then give."""
    data = rng.bytes(2 * count * width - 1)
    rows = np.frombuffer(data + b"\0", np.uint16).reshape(count, width)
    where, shifts = rng.permutation(count), rng.integers(0, width, count)
    where[count // 4 : count // 2] = -1
    where[-1] = count - 1
    read = [np.roll(rows[i], s) * (i >= 0) for i, s in zip(where, shifts, strict=True)]
    return (data, where, shifts, width), np.array(read, np.uint16)


def test_every_symbol_times_some_constants():
    everything = np.arange(65536, dtype=np.uint16)[None]
    constants = np.array([[0, 1, 2, 0x00FF, 0x0100, 0x8000, 0xA5C3, 0xFFFF]], np.uint16).T
    products = kernels.mix(constants, everything, 65536).reshape(-1, 65536)
    assert np.array_equal(products, oracle.times(constants, everything))


@pytest.mark.parametrize("width", [1, 33, 2048])
def test_gather_rolls_and_pads(rng, width):
    arguments, rows = stored_frame(rng, 9, width)
    assert np.array_equal(kernels.gather(*arguments), rows)


@pytest.mark.parametrize(
    ("count", "width", "rows"),
    [
        (1, 1, 1),
        (2, 2048, 2),
        (37, 2048, 5),
        (64, 96, 64),
        (100, 3, 33),
        (300, 16, 300),
        (7, 1100, 260),
    ],
)
def test_sketch_is_h_times_the_frame(rng, count, width, rows):
    arguments, frame = stored_frame(rng, count, width)
    expected = oracle.sketch(rows, np.arange(count), frame)
    assert np.array_equal(kernels.sketch(*arguments, rows), expected)


def test_sketch_reaches_the_last_point_and_the_last_row(rng):
    points, values = np.array([0, 12345, 32767]), symbols(rng, 3, 2)
    where = np.full(32768, -1)
    where[points] = range(3)
    for rows in 130, 32768:
        sketch = kernels.sketch(values, where, np.zeros_like(where), 2, rows)
        assert np.array_equal(sketch, oracle.sketch(rows, points, values))


@pytest.mark.parametrize(("width", "levels"), [(2048, 7), (2048, 5), (96, 5), (128, 7), (4, 0)])
def test_fingerprint_weighs_each_lane_by_its_bits(rng, width, levels):
    arguments, frame = stored_frame(rng, 45, width)
    weights, per_lane = symbols(rng, levels), np.ones(1, np.uint16)
    for weight in weights:
        per_lane = np.concatenate([per_lane, oracle.times(per_lane, weight)])
    expected = np.bitwise_xor.reduce(oracle.times(frame.reshape(45, -1, 2**levels), per_lane), 2)
    assert np.array_equal(kernels.fingerprint(*arguments, weights), expected)


@pytest.mark.parametrize(
    ("m", "k", "n", "w"),
    [(3, 16, 9, 128), (5, 7, 21, 32), (4, 4, 600, 1), (2, 3, 2, 777), (0, 2, 3, 64)],
)
def test_mix_multiplies_the_stripes_of_every_row(rng, m, k, n, w):
    coefficients, rows = symbols(rng, m, k), symbols(rng, n, k * w)
    coefficients[:1, :2] = 0, 1
    stripes = rows.reshape(n, k, w).swapaxes(0, 1).reshape(k, n * w)
    expected = oracle.product(coefficients, stripes).reshape(m, n, w).swapaxes(0, 1)
    mixed = kernels.mix(unaligned(coefficients), unaligned(rows), w)
    assert np.array_equal(mixed, expected.reshape(n, m * w))


@pytest.mark.parametrize(
    ("rows", "columns", "rank"), [(5, 5, 5), (8, 70, 3), (20, 9, 6), (3, 4, 0)]
)
def test_reduce_gives_the_echelon_form(rng, rows, columns, rank):
    matrix = oracle.product(symbols(rng, rows, rank), symbols(rng, rank, columns))
    matrix[:, 1] = matrix[:, 0]
    matrix[0, :2] = 0
    expected = np.asarray(oracle.field()(matrix).row_reduce())
    reduced, pivots = kernels.reduce(matrix, columns)
    assert np.array_equal(reduced, expected)
    assert pivots.tolist() == [np.flatnonzero(row)[0] for row in expected if row.any()]


@pytest.mark.parametrize(
    ("blocks", "count", "rows", "width"),
    [
        (1, 1, 1, 1),
        (50, 50, 50, 70),
        (32768, 5, 7, 2048),
        (300, 64, 64, 3),
        (999, 0, 4, 5),
        (4000, 70, 150, 300),
    ],
)
def test_solve_finds_the_changes_at_known_points(rng, blocks, count, rows, width):
    points, values = np.sort(rng.choice(blocks, count, replace=False)), symbols(rng, count, width)
    found, residue = kernels.solve(unaligned(oracle.sketch(rows, points, values)), points)
    assert np.array_equal(found, values)
    assert residue.shape == (rows - count, width) and not residue.any()


def test_the_residue_is_a_sketch_of_the_changes_elsewhere(rng):
    points, values = np.array([0, 3, 9, 200, 700, 701]), symbols(rng, 6, 4)
    known, missed = points[[0, 2, 3, 5]], points[[1, 4]]
    _, residue = kernels.solve(oracle.sketch(11, points, values), known)
    for point in known:
        values = oracle.times(values, (points ^ point)[:, None])
    assert np.array_equal(residue, oracle.sketch(7, missed, values[[1, 4]]))


@pytest.mark.parametrize(
    ("blocks", "most", "rows", "width"),
    [(2, 1, 2, 1), (32768, 4, 8, 3), (100, 5, 11, 2048), (1000, 40, 80, 70), (777, 64, 131, 5)],
)
def test_decode_lanes_corrects_up_to_half_the_rows(rng, blocks, most, rows, width):
    pool = np.unique([0, blocks - 1, *rng.choice(blocks, min(blocks, 2 * most), replace=False)])
    changes, counts = np.zeros((len(pool), width), np.uint16), rng.integers(0, most + 1, width)
    counts[0] = most
    for lane, count in enumerate(counts):
        changes[rng.choice(len(pool), count, replace=False), lane] = rng.integers(1, 65536, count)
    found, points, values = kernels.decode_lanes(oracle.sketch(rows, pool, changes), blocks, most)
    assert np.array_equal(found, counts)
    for lane, count in enumerate(counts):
        changed = np.flatnonzero(changes[:, lane])
        assert np.array_equal(points[lane, :count], pool[changed])
        assert np.array_equal(values[lane, :count], changes[changed, lane])


def test_decode_lanes_marks_what_it_cannot_explain(rng):
    points = np.array([*range(0, 90, 9), 100])
    changes = np.zeros((11, 3), np.uint16)
    changes[:10, 0] = symbols(rng, 10)  # too many
    changes[[0, 10], 1] = 7  # one lies outside the segment
    changes[[0, 9], 2] = 7
    counts, _, _ = kernels.decode_lanes(oracle.sketch(17, points, changes), 100, 8)
    assert counts.tolist() == [-1, -1, 2]
