"""The C extensions. Everything else about the package is in pyproject.toml."""

import sysconfig
from pathlib import Path

from setuptools import Extension, setup

# Free-threaded Python has no stable ABI, so there the extensions are built for one version.
STABLE = not sysconfig.get_config_var("Py_GIL_DISABLED")


def extension(package: str, name: str) -> Extension:
    sources = Path("node/_sketchcast_node", package, "csrc")
    return Extension(
        f"_sketchcast_node.{package}.{name}",
        sources=sorted(path.as_posix() for path in sources.glob("*.c")),
        depends=sorted(path.as_posix() for path in sources.glob("*.h")),
        define_macros=[("Py_LIMITED_API", "0x030B0000")] if STABLE else [],
        extra_compile_args=["-O3", "-std=gnu11", "-fvisibility=hidden"],
        py_limited_api=STABLE,
        optional=True,  # without a compiler, slower Python takes its place
    )


setup(
    ext_modules=[extension("coding", "_native"), extension("disk", "_statuses")],
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if STABLE else {},
)
