"""The C extension. Everything else about the package is in pyproject.toml."""

from pathlib import Path

from setuptools import Extension, setup

SOURCES = Path("node/_sketchcast_node/coding/csrc")

setup(
    ext_modules=[
        Extension(
            "_sketchcast_node.coding._native",
            sources=sorted(path.as_posix() for path in SOURCES.glob("*.c")),
            depends=sorted(path.as_posix() for path in SOURCES.glob("*.h")),
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=["-O3", "-std=gnu11", "-fvisibility=hidden"],
            py_limited_api=True,
            optional=True,  # without a compiler, coding falls back to galois
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
