"""The C kernels. Arrays are C-contiguous, and results are written into the last arguments."""

from _sketchcast_node.coding.arrays import Buffer, Bytes, Hashes, Indices, Matrix

def instruction_sets() -> list[str]:
    """What this processor can run. The first is the fastest, and is in use from the start."""

def use(name: str, /) -> None:
    """Switch the whole process to one of `instruction_sets()`, for tests and benchmarks."""

def gather(data: Buffer, where: Indices, shifts: Indices, out: Matrix, /) -> None:
    """out[i] is row where[i] of `data`, rolled right by shifts[i] symbols.

    Row -1 is zero, and a last row that is cut short is padded with zeros.
    """

def sketch(data: Buffer, where: Indices, shifts: Indices, out: Matrix, /) -> None:
    """out = H @ (the rows that `gather` would give)."""

def fingerprint(
    data: Buffer, where: Indices, shifts: Indices, weights: Matrix, out: Matrix, /
) -> None:
    """Halve the rows that `gather` would give once per weight: even lanes + weight * odd lanes."""

def mix(coefficients: Matrix, rows: Matrix, out: Matrix, /) -> None:
    """In every row, the stripes of `out` are `coefficients` @ the stripes of `rows`."""

def reduce(matrix: Matrix, is_pivot: Indices, /) -> None:
    """Gauss-Jordan elimination in place, with pivots among the first len(is_pivot) columns."""

def solve(sketch: Matrix, points: Indices, out: Matrix, /) -> None:
    """The changes at `points` that explain the first len(points) rows, then the residue.

    The residue is the sketch of the changes elsewhere, each times a constant that is not zero.
    """

def decode_lanes(
    sketch: Matrix, limit: Indices, counts: Indices, points: Matrix, values: Matrix, /
) -> None:
    """Explain each lane by as few changes as possible at points below limit[0].

    They fill the start of points[lane] and values[lane]. counts[lane] is their number, or -1 if
    there is no room for them.
    """

# The kernels of alignment. A hash is a CRC (see csrc/crc.h), and `data` is followed by zeros.
# `terms` holds the CRC's modulus, the stride of the index, and the length of a window.

def make_index(data: Buffer, terms: Indices, out: Hashes, extents: Indices, /) -> None:
    """out[k] is the hash of the first k strides. The length in `terms` is one stride.

    `extents` holds a start and a stop for each stretch that is not known to be zeros.
    """

def hash_windows(
    data: Buffer, terms: Indices, index: Hashes, starts: Indices, out: Hashes, /
) -> None:
    """The hashes of the windows at `starts`. `index` only saves time, and may be empty."""

def search(
    data: Buffer, terms: Indices, index: Hashes, ranges: Indices, wanted: Hashes, out: Indices, /
) -> None:
    """For each wanted hash, the first window that has it and starts in one of the ranges, or -1.

    `ranges` holds a start and a stop for each. They rise, and their windows lie within the data.
    """

def join(terms: Indices, parts: Hashes, out: Hashes, /) -> None:
    """The hash of each run of len(parts) / len(out) windows. `terms` is a modulus and a length."""

def irreducible(terms: Hashes, /) -> None:
    """Raise terms[0], wrapping around, until x^terms[1] + terms[0] is irreducible."""

def move(data: Buffer, starts: Indices, places: Indices, lengths: Indices, out: Bytes, /) -> None:
    """Copy ranges of `data` to places in `out`. What lies past the end of `data` is left out."""
