"""Putting a hidden tree in the place of the live one."""

import errno
import logging
import os
import stat
from contextlib import suppress
from functools import cache
from pathlib import Path

from _sketchcast_node.disk import linux
from _sketchcast_node.disk.walking import remove_tree
from _sketchcast_node.errors import SketchcastError

log = logging.getLogger("sketchcast")

_DISPLACED = "displaced"  # beside the hidden trees: the live one, between the two renames


def swap(tree: Path, target: Path) -> None:
    """Afterwards `tree` names what was at `target`, if anything was.

    The caller syncs, and sets the mode of the new top again: it may have been made writable.
    """
    if not os.path.lexists(target):
        make_movable(tree)
        tree.rename(target)
    else:
        old_mode = make_movable(target)
        make_movable(tree)
        try:
            if not linux.exchange(tree, target):
                _swap_in_two_steps(tree, target)
        except OSError as error:
            if old_mode is not None:
                target.chmod(old_mode)
            if error.errno == errno.EBUSY:
                raise mount_point_error(target) from error
            if error.errno == errno.EXDEV:
                raise SketchcastError(
                    f"{target} cannot be renamed, as when it is part of a container's image; "
                    "replace it with a copy of itself"
                ) from error
            raise


def recover(area: Path, target: Path) -> None:
    """After a crash between the two renames, put the old tree back."""
    with suppress(OSError):
        if not os.path.lexists(target):
            (area / _DISPLACED).rename(target)


def mount_point_error(target: Path) -> SketchcastError:
    return SketchcastError(
        f"{target} is a mount point, which cannot be swapped; mount the folder above it instead"
    )


def _swap_in_two_steps(tree: Path, target: Path) -> None:
    """No reader sees a mix, but for a moment it finds nothing under the name."""
    _warn_of_gap(target)
    displaced = tree.with_name(_DISPLACED)
    remove_tree(displaced)  # a crash may have left it
    target.rename(displaced)
    try:
        tree.rename(target)
    except OSError:
        displaced.rename(target)
        raise
    displaced.rename(tree)


@cache
def _warn_of_gap(target: Path) -> None:
    log.warning(
        "the file system of %s cannot exchange two names, so the folder is missing for a moment "
        "at each update",
        target,
    )


def make_movable(path: Path) -> int | None:
    """Only a writable folder can move to another parent. Returns its mode, if that had to go."""
    mode = path.lstat().st_mode
    if not stat.S_ISDIR(mode) or os.access(path, os.W_OK, effective_ids=True):
        return None
    path.chmod(stat.S_IMODE(mode) | stat.S_IWUSR)
    return stat.S_IMODE(mode)
