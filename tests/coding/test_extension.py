"""What the C extension does with bad arguments, shrinking files and threads."""

import mmap
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from _sketchcast_node.coding import kernels
from _sketchcast_node.coding.frame import Frame
from _sketchcast_node.coding.layout import Layout
from tests.coding.oracle import symbols


@pytest.fixture
def native(compiled):
    return compiled or pytest.skip("the C extension is not built")


def m(rows, columns):
    return np.zeros((rows, columns), np.uint16)


def i(*values):
    return np.array(values, np.int64)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("gather", (bytes(8), i(2), i(0), m(1, 2))),
        ("gather", (bytes(8), i(-2), i(0), m(1, 2))),
        ("gather", (bytes(8), i(0), i(2), m(1, 2))),
        ("gather", (bytes(8), i(0), i(-1), m(1, 2))),
        ("gather", (bytes(8), i(0, 1), i(0), m(2, 2))),
        ("gather", (bytes(8), i(0, 1), i(0, 0), m(1, 2))),
        ("gather", (bytes(8), i(0), i(0), m(1, 2049))),
        ("sketch", (bytes(8), i(2**62), i(0), m(1, 2))),
        ("sketch", (bytes(8), i(0), i(0), m(1, 0))),
        ("sketch", (bytes(8), i(0), i(0), m(32769, 1))),
        ("fingerprint", (bytes(8), i(0), i(0), m(1, 64), m(1, 1))),
        ("fingerprint", (bytes(8), i(0), i(0), m(1, 11), m(1, 2))),
        ("fingerprint", (bytes(8), i(0), i(0), m(1, 1), m(2, 2))),
        ("mix", (m(1, 2), m(1, 3), m(1, 1))),
        ("mix", (m(2, 2), m(1, 4), m(1, 2))),
        ("mix", (m(1, 2), m(2, 4), m(1, 2))),
        ("mix", (m(1, 0), m(1, 0), m(1, 0))),
        ("reduce", (m(2, 2), i(0, 0, 0))),
        ("solve", (m(1, 1), i(0, 1), m(1, 1))),
        ("solve", (m(2, 1), i(1, 1), m(2, 1))),
        ("solve", (m(2, 1), i(-1), m(2, 1))),
        ("solve", (m(2, 1), i(32768), m(2, 1))),
        ("solve", (m(2, 2), i(0), m(2, 1))),
        ("decode_lanes", (m(2, 1), i(32769), i(0), m(1, 1), m(1, 1))),
        ("decode_lanes", (m(2, 1), i(), i(0), m(1, 1), m(1, 1))),
        ("decode_lanes", (m(2, 2), i(9), i(0), m(2, 1), m(2, 1))),
        ("decode_lanes", (m(2, 1), i(9), i(0), m(1, 2), m(1, 2))),
        ("decode_lanes", (m(4, 1), i(9), i(0), m(1, 2), m(1, 1))),
        ("make_index", (bytes(8), i(1, 4, 4), i(0, 0), i(0, 8))),
        ("make_index", (bytes(8), i(1, 4, 4), i(), i(0, 8))),
        ("make_index", (bytes(8), i(1, 4, 4), i(0, 0, 0), i(0, 9))),
        ("make_index", (bytes(8), i(1, 4, 4), i(0, 0, 0), i(0))),
        ("hash_windows", (bytes(8), i(1, 0, 4), i(), i(0), i(0))),
        ("hash_windows", (bytes(8), i(1, 4, -4), i(), i(0), i(0))),
        ("hash_windows", (bytes(8), i(1, 4), i(), i(0), i(0))),
        ("hash_windows", (bytes(8), i(1, 4, 4), i(), i(-1), i(0))),
        ("hash_windows", (bytes(8), i(1, 4, 4), i(), i(0, 1), i(0))),
        ("search", (bytes(8), i(1, 4, 4), i(), i(0, 6), i(0), i(0))),
        ("search", (bytes(8), i(1, 4, 9), i(), i(0, 1), i(0), i(0))),
        ("search", (bytes(8), i(1, 4, 4), i(), i(-1, 2), i(0), i(0))),
        ("search", (bytes(8), i(1, 4, 4), i(), i(2, 3, 0, 1), i(0), i(0))),
        ("search", (bytes(8), i(1, 4, 4), i(), i(0, 2), i(0, 0), i(0))),
        ("join", (i(1, 4), i(0, 0, 0), i(0, 0))),
        ("join", (i(1, 4), i(0), i())),
        ("irreducible", (i(1, 65),)),
        ("irreducible", (i(1, 1),)),
        ("move", (bytes(8), i(0), i(1), i(4), bytearray(4))),
        ("move", (bytes(8), i(-1), i(0), i(1), bytearray(4))),
        ("move", (bytes(8), i(0), i(2), i(-1), bytearray(4))),
        ("move", (bytes(8), i(), i(0), i(1), bytearray(4))),
    ],
)
def test_shapes_and_indices_are_checked(native, name, arguments):
    with pytest.raises(ValueError, match=name):
        getattr(native, name)(*arguments)


def test_types_are_checked(native):
    read_only = np.frombuffer(bytes(2), np.uint16).reshape(1, 1)
    for arguments in [
        (m(1, 1), m(1, 1)),
        (m(1, 1), m(1, 1), None),
        (m(1, 1), m(1, 1), read_only),
        (m(1, 1), m(2, 2)[:, :1], m(2, 1)),
        (m(1, 1), np.zeros((1, 1), np.uint8), m(1, 1)),
    ]:
        with pytest.raises((TypeError, ValueError)):
            native.mix(*arguments)
    with pytest.raises(TypeError):
        native.reduce(m(1, 1), np.zeros(1, np.int32))
    with pytest.raises(ValueError, match="no mmx"):
        native.use("mmx")


def test_lanes_of_noise_are_refused_or_explained(native, rng):
    for _ in range(200):
        rows, width, blocks = (int(rng.integers(1, top)) for top in (140, 70, 3000))
        noise = symbols(rng, rows, width) * (rng.random((rows, width)) < rng.random() ** 3)
        counts, points, values = kernels.decode_lanes(noise, blocks, rows // 2)
        for lane in np.flatnonzero(counts >= 0)[:2]:
            where = np.full(blocks, -1)
            where[points[lane, : counts[lane]]] = range(counts[lane])
            again = kernels.sketch(values[lane], where, np.zeros_like(where), 1, rows)
            assert np.array_equal(again[:, 0], noise[:, lane])


def test_a_mapped_file_that_shrinks_raises(native, tmp_path):
    path = tmp_path / "file"
    path.write_bytes(b"x" * 2**20)
    with path.open("r+b") as file:
        frame = Frame.plain(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), Layout(2**20))
        file.truncate(10)
    with ThreadPoolExecutor(2) as pool:
        for read in [lambda: frame.sketch(0, 4), lambda: frame.read(np.arange(9))] * 2:
            with pytest.raises(OSError, match="shrank"):
                pool.submit(read).result()
    assert frame.read(np.arange(1))[0, 0] == 0x7878


def test_a_bus_error_elsewhere_still_ends_the_process(native):
    code = (
        "import resource, signal; from _sketchcast_node.coding import frame, layout;"
        "frame.Frame.plain(b'x', layout.Layout(1)).sketch(0, 1);"
        "resource.setrlimit(resource.RLIMIT_CORE, (0, 0)); signal.raise_signal(signal.SIGBUS)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGBUS


def test_threads_get_the_same_results(backend, rng):
    frames = [Frame.plain(rng.bytes(40 * 4096), Layout(40 * 4096)) for _ in range(8)]
    with ThreadPoolExecutor(4) as pool:
        sketches = list(pool.map(lambda frame: frame.sketch(0, 16), frames))
    for frame, sketch in zip(frames, sketches, strict=True):
        assert np.array_equal(sketch, frame.sketch(0, 16))
