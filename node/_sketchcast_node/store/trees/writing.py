"""Creating files in a hidden tree. A name is never opened if it exists, and holes stay holes."""

import os
import secrets
from pathlib import Path

from _sketchcast_node.disk.files import Staged
from _sketchcast_node.store.trees.survey import mode_on_disk

_NEW = os.O_WRONLY | os.O_CREAT | os.O_EXCL
_ZERO_PAGE = bytes(4096)
_SHORT_BYTES = 64 << 10


class Writer:
    """`area` is a private folder on the trees' file system."""

    def __init__(self, area: Path) -> None:
        self.area = area

    def create(self, folder: int, name: bytes, mode: int, data: bytes) -> None:
        if _ZERO_PAGE in data:
            with Staged(self.area, len(data)) as staged:
                staged.write(0, data)
                self.place(folder, name, mode, staged)
            return
        fd = os.open(name, _NEW, 0o600, dir_fd=folder)
        try:
            while data:
                data = data[os.write(fd, data) :]
            os.fchmod(fd, mode_on_disk(mode))
        finally:
            os.close(fd)

    def copy(self, folder: int, name: bytes, mode: int, source: int, size: int) -> None:
        if size <= _SHORT_BYTES:
            self.create(folder, name, mode, os.pread(source, size, 0))
            return
        with Staged(self.area, size) as staged:
            staged.copy_from(source, writeback=True)
            self.place(folder, name, mode, staged)

    def place(self, folder: int, name: bytes, mode: int, staged: Staged) -> None:
        """Give a finished file its name. Raises FileExistsError as `create` does."""
        os.close(os.open(name, _NEW, 0o600, dir_fd=folder))
        os.fchmod(staged.fd, mode_on_disk(mode))
        passing = self.area / f"file-{secrets.token_hex(8)}"
        staged.replace(passing, durable=False, mode=None)
        os.rename(passing, name, dst_dir_fd=folder)
