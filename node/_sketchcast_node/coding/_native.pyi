"""The C kernels. Arrays are C-contiguous, and results are written into the last arguments."""

from _sketchcast_node.coding.arrays import Buffer, Indices, Matrix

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
