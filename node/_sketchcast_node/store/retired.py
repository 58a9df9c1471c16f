"""Second copies, which let an update write only what changed where there are no reflinks.

When a small change replaces a large file, the old file is *retired* rather than deleted. Its *lag*
is where it differs from its successor. The next update patches the lag and its own change into the
retired copy, and the two swap places again. A file that shifts is treated alike, although its lag
is nearly all of it: overwriting a file takes as little as half the time of making and freeing one.

A reader may still be using a retired copy. So it is patched only under a write lease, which the
kernel grants only if nobody else has the file open or mapped, and only if it has no other link.
Lags are kept in memory alone: after a restart every retired copy is deleted unread, so one that
was half patched is never taken for good.
"""

import os
import shutil
import threading
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from _sketchcast_node.disk import linux
from _sketchcast_node.disk.files import OpenFile, Staged, hidden_name, remove_leftovers
from _sketchcast_node.disk.ranges import Ranges
from _sketchcast_node.disk.reading import Imprint, imprint
from _sketchcast_node.store.places import Places

SMALLEST_BYTES = 8 << 20  # a smaller file is copied in about the time that its syncs take
_RESERVE_BYTES = 1 << 30  # left free for others; on a small file system, a tenth of it


class _Lag(NamedTuple):
    original: Imprint  # of the file when the update that retired it began
    spans: Ranges
    successor: bytes  # the checksum of the copy that the lag leads to


class RetiredCopies:
    def __init__(self, places: Places) -> None:
        self._places, self._folder = places, places.work / "retired"
        self._lags: dict[str, _Lag] = {}  # the longest unused first
        self._lock = threading.Lock()
        remove_leftovers(self._folder)
        with suppress(OSError):
            for path in self._folder.iterdir():
                _delete(path)

    def wants(self, old: OpenFile) -> bool:
        """Whether this file would be worth retiring."""
        status = os.fstat(old.fd)
        is_worth_it = status.st_size >= SMALLEST_BYTES and status.st_nlink == 1
        may_keep = not self._places.one_copy and linux.has_sound_leases(old.fd)
        return is_worth_it and may_keep and self._has_room(0)

    def has(self, name: str) -> bool:
        return name in self._lags

    def keep(
        self, name: str, hidden: Path, original: Imprint, lag: Ranges, successor: bytes
    ) -> None:
        """Retire the file that has the temporary name `hidden`."""
        try:
            with self._lock:
                self._folder.mkdir(0o700, exist_ok=True)
                hidden.replace(self._folder / name)
                self._lags[name] = _Lag(original, lag, successor)
        except OSError:  # it is on another file system, for instance
            _delete(hidden)

    def take(self, name: str, successor: bytes, folder: Path) -> tuple[Staged, Ranges] | None:
        """The retired copy under a lease, and its lag. One that cannot be used is deleted."""
        hidden = hidden_name(self._folder)
        with self._lock, suppress(OSError):
            if lag := self._lags.pop(name, None):
                (self._folder / name).replace(hidden)
        if lag is None:
            return None
        with suppress(OSError):
            staged = Staged.reopen(hidden, folder)
            if lag.successor == successor and linux.take_lease(staged.fd):
                status = os.fstat(staged.fd)
                # All of the imprint but the ctime, which each rename has moved.
                if status.st_nlink == 1 and imprint(status)[:3] == lag.original[:3]:
                    return staged, lag.spans
        _delete(hidden)
        return None

    def drop(self, name: str) -> None:
        with self._lock:
            if self._lags.pop(name, None):
                _delete(self._folder / name)

    def make_room(self, count: int = 0, *, but: str = "") -> None:
        """Give up a retired copy if `count` more bytes would leave the disk nearly full."""
        names = [name for name in list(self._lags) if name != but]
        if names and not self._has_room(count):
            for name in names if count else names[:1]:
                self.drop(name)

    def _has_room(self, count: int) -> bool:
        try:
            usage = shutil.disk_usage(self._places.work)
        except OSError:
            return False
        return usage.free - count >= min(_RESERVE_BYTES, usage.total // 10)


def _delete(path: Path) -> None:
    """With the file open, so that it is freed in the background."""
    with suppress(OSError), OpenFile.at(path):
        path.unlink()
    with suppress(OSError):
        path.unlink()
