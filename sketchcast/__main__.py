"""The `sketchcast` program."""

import os


def main() -> None:
    # Nothing here gains from BLAS threads, and each daemon would start a pool of them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from sketchcast._coordinator.commands import program

    program(prog_name="sketchcast")


if __name__ == "__main__":
    main()
