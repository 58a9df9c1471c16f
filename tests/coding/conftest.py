"""The `backend` fixture runs a test on every implementation of the kernels.

With TEST_KERNELS set, it runs on another build instead: an extension (.ci/sanitize), or a command
that serves kernels over a pipe (.ci/neon).
"""

import importlib.util
import os
import shlex
import struct
import subprocess

import numpy as np
import pytest

from _sketchcast_node.coding import kernels


class PipedKernels:
    """The other end of kernel_server.c."""

    def __init__(self, command):
        self.server = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def instruction_sets(self):
        return os.environ["TEST_INSTRUCTION_SETS"].split()

    def use(self, name):
        self.instruction_set = name

    def __getattr__(self, name):
        return lambda *arguments: self.call(name, arguments)

    def call(self, name, arguments):
        arrays = [a if isinstance(a, np.ndarray) else np.frombuffer(a, np.uint8) for a in arguments]
        send, receive = self.server.stdin, self.server.stdout
        send.write(struct.pack("32s32s", self.instruction_set.encode(), name.encode()))
        for array in arrays:
            rows, columns = (*array.shape, 1)[:2]
            send.write(struct.pack("<3Q", array.nbytes, rows, columns) + array.tobytes())
        send.flush()
        (error,) = struct.unpack("128s", receive.read(128))
        for array in arrays:
            result = np.frombuffer(receive.read(array.nbytes), array.dtype).reshape(array.shape)
            if not np.array_equal(array, result):
                array[...] = result
        if error[0]:
            raise ValueError(error.rstrip(b"\0").decode())


def _compiled():
    other = os.environ.get("TEST_KERNELS")
    if other is None:
        return kernels.backend if hasattr(kernels.backend, "use") else None
    if not other.endswith(".so"):
        return PipedKernels(shlex.split(other))
    return importlib.util.module_from_spec(importlib.util.spec_from_file_location("_native", other))


COMPILED = _compiled()
SETS = COMPILED.instruction_sets() if COMPILED else []
FALLBACK = [] if "TEST_KERNELS" in os.environ else ["galois"]


@pytest.fixture(autouse=True)
def compiled(monkeypatch):
    """The build under test, on its fastest instruction set, or None if there is none."""
    if COMPILED is None:
        yield None
        return
    monkeypatch.setattr(kernels, "backend", COMPILED)
    COMPILED.use(SETS[0])
    yield COMPILED
    COMPILED.use(SETS[0])


@pytest.fixture(params=SETS + FALLBACK)
def backend(request, compiled, monkeypatch):
    if request.param == "galois":
        from _sketchcast_node.coding import reference

        monkeypatch.setattr(kernels, "backend", reference)
    else:
        compiled.use(request.param)


@pytest.fixture
def rng():
    return np.random.default_rng(0)
