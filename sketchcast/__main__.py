"""The `sketchcast` program."""

import gc
import os
import sys

from _sketchcast_node.limits import OWN_BLAS_THREADS


def main() -> None:
    if sys.getfilesystemencoding() != "utf-8":  # a name must be the same bytes on every machine
        os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])
    os.environ.setdefault("OPENBLAS_NUM_THREADS", OWN_BLAS_THREADS)
    # Imports make many objects and next to no garbage, so collect less often than by default.
    gc.set_threshold(50_000)
    from _sketchcast_coordinator.commands import program

    try:
        program(prog_name="sketchcast")
    finally:
        gc.freeze()  # spares the collections at exit, a tenth of a short command's time


if __name__ == "__main__":
    main()
