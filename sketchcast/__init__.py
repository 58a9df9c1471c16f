"""Keep a large, changing file current on many machines.

The Python interface is `sketch`, `apply` and `SketchcastError`. Everything else is private.
"""

# The program imports this module first, so numpy is loaded only once a function is called.
import os as _os
from pathlib import Path as _Path

from _sketchcast_node import errors as _errors
from _sketchcast_node import units as _units
from _sketchcast_node.errors import SketchcastError

__all__ = ["SketchcastError", "apply", "sketch"]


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
    from _sketchcast_node.patch.patching import write_patch

    if (budget is None) == (size is None):
        raise SketchcastError("give either a budget or a size, such as budget='1%' or size='2MB'")
    share = _units.parse_share(budget) if isinstance(budget, str) else budget
    if share is not None and not 0 < share <= 1:
        raise SketchcastError(f"a budget of {budget} is out of range; write 1% as '1%' or 0.01")
    limit = _units.parse_size(size) if isinstance(size, str) else size
    try:
        return write_patch(_Path(file), _Path(patch), share=share, size=limit).patch_size
    except OSError as error:
        raise SketchcastError(_errors.describe(error)) from error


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
    from _sketchcast_node.patch.patching import apply_patch

    try:
        mended = apply_patch(_Path(patch), _Path(file), None if out is None else _Path(out))
    except OSError as error:
        raise SketchcastError(_errors.describe(error)) from error
    return mended is not None
