"""Disk work that a terminal does between versions, so that no version has to wait for it.

Without reflinks, most of an update's time goes to copying the old file and to freeing it. So once
a file has had a small update, the copy for its next one is made while the node is idle.
"""

import os
import shutil
import time
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from _sketchcast_node.disk.files import OpenFile, Staged
from _sketchcast_node.disk.reading import Signature, signature

_SMALLEST_BYTES = 8 << 20  # for less, there is no time to gain
_RESERVE_BYTES = 1 << 30
_KEPT_SECONDS = 600


class _Spare(NamedTuple):
    staged: Staged
    original: Signature


class Spares:
    """Spare copies have no name, so a crash leaves none behind."""

    def __init__(self) -> None:
        self._replaced: dict[Path, tuple[OpenFile, bool]] = {}
        self._spares: dict[Path, tuple[Future[_Spare | None], float]] = {}

    def hold(self, path: Path) -> OpenFile | None:
        """Call before `path` is replaced, and pass the result to `replaced` afterwards."""
        self._spares.pop(path, None)
        with suppress(OSError):
            if path.stat().st_size >= _SMALLEST_BYTES:
                return OpenFile.at(path)
        return None

    def replaced(self, path: Path, old: OpenFile | None, *, wants_spare: bool) -> None:
        if old:
            self._replaced[path] = old, wants_spare

    def take(self, path: Path, copy: OpenFile) -> Staged | None:
        """Blocking: a private file with the bytes of `copy`, if one is ready or being made."""
        self._replaced.pop(path, None)
        future, _ = self._spares.pop(path, (None, 0))
        spare = future.result() if future else None
        return spare.staged if spare and spare.original == signature(os.fstat(copy.fd)) else None

    @property
    def has_work(self) -> bool:
        return bool(self._replaced or self._expired())

    def work(self) -> None:
        """Blocking: free replaced files, make spare copies, and drop those that have expired."""
        for path in self._expired():
            self._spares.pop(path, None)
        for path in list(self._replaced):
            if self._replaced.pop(path, (None, False))[1]:
                future: Future[_Spare | None] = Future()
                self._spares[path] = future, time.monotonic()
                try:
                    future.set_result(_copy(path))
                except OSError:
                    future.set_result(None)

    def _expired(self) -> list[Path]:
        oldest = time.monotonic() - _KEPT_SECONDS
        return [path for path, (_, made_at) in list(self._spares.items()) if made_at < oldest]


def _copy(path: Path) -> _Spare | None:
    with OpenFile.at(path) as original:
        status = os.fstat(original.fd)
        # Never take room that another file's update, or another program, might need.
        if shutil.disk_usage(path).free < _RESERVE_BYTES + 4 * status.st_blocks * 512:
            return None
        staged = Staged(path.parent, status.st_size)
        staged.copy_from(original.fd, writeback=True)
        return _Spare(staged, signature(status))
