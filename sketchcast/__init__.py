"""Keep changing files and folders current on many machines.

The Python interface is `sketch`, `apply` and `SketchcastError`. Everything else is private.
Both functions leave the caller's file locks alone, by working in a helper process if need be.
"""

# The program imports this module first, so numpy is loaded only once a function is called.
import os as _os
from collections.abc import Callable as _Callable
from functools import partial as _partial
from pathlib import Path as _Path
from typing import TypeVar as _TypeVar

from _sketchcast_node import errors as _errors
from _sketchcast_node import units as _units
from _sketchcast_node.errors import SketchcastError

__all__ = ["SketchcastError", "apply", "sketch"]

_Result = _TypeVar("_Result")


def sketch(
    file: str | _os.PathLike[str],
    patch: str | _os.PathLike[str],
    *,
    budget: str | float | None = None,
    size: str | int | None = None,
) -> int:
    """Write a patch from the new version of a file alone, and return its size in bytes.

    Give one of `budget`, the share of the blocks in which a copy may differ ("1%" or 0.01), and
    `size`, the most that the patch may take ("2MB" or 2_000_000). Raises SketchcastError.
    """
    if (budget is None) == (size is None):
        raise SketchcastError("give either a budget or a size, such as budget='1%' or size='2MB'")
    share = _units.parse_share(budget) if isinstance(budget, str) else budget
    if share is not None and not 0 < share <= 1:
        raise SketchcastError(f"a budget of {budget} is out of range; write 1% as '1%' or 0.01")
    limit = _units.parse_size(size) if isinstance(size, str) else size
    paths = _Path(file), _Path(patch)
    return _call(_partial(_sketch, *paths, share, limit), paths)


def apply(
    patch: str | _os.PathLike[str],
    file: str | _os.PathLike[str],
    *,
    out: str | _os.PathLike[str] | None = None,
) -> bool:
    """Bring a near-enough copy up to date, in place or as `out`.

    Returns False if the file was up to date already and nothing had to be written. Raises
    SketchcastError, and changes nothing, if the patch is damaged or too small for this copy.
    """
    paths = _Path(patch), _Path(file), None if out is None else _Path(out)
    return _call(_partial(_apply, *paths), paths)


def _call(work: _Callable[[], _Result], paths: tuple[_Path | None, ...]) -> _Result:
    from _sketchcast_node.capture.isolation import call_sparing_locks

    try:
        return call_sparing_locks(work, filter(None, paths))
    except OSError as error:
        raise SketchcastError(_errors.describe(error)) from error


def _sketch(file: _Path, patch: _Path, share: float | None, size: int | None) -> int:
    from _sketchcast_node.patch.patching import write_patch

    return write_patch(file, patch, share=share, size=size).patch_size


def _apply(patch: _Path, file: _Path, out: _Path | None) -> bool:
    from _sketchcast_node.patch.patching import apply_patch

    return apply_patch(patch, file, out) is not None
