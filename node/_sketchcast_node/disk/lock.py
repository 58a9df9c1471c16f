"""One process per folder. The lock ends with its holder, and forked children do not share it."""

import fcntl
import os
from contextlib import suppress
from pathlib import Path

from _sketchcast_node.errors import SketchcastError


class FolderInUseError(SketchcastError):
    def __init__(self, folder: Path, pid: int | None) -> None:
        holder = f"process {pid}" if pid else "another process"
        super().__init__(f"{folder} is in use by {holder}; stop that, or choose another --data")
        self.pid = pid


def lock_folder(folder: Path) -> int:
    """Make the folder if need be and take its lock, which lasts until the result is closed."""
    folder.mkdir(parents=True, exist_ok=True)
    fd = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT, 0o644)
    try:
        fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        holder = os.read(fd, 32).strip()
        os.close(fd)
        raise FolderInUseError(folder, int(holder) if holder.isdigit() else None) from None
    with suppress(OSError):  # a full disk must not keep a daemon from serving what it has
        os.write(fd, f"{os.getpid():<16}\n".encode())
    return fd
