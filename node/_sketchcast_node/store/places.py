"""Where a shelf keeps things."""

import os
from contextlib import suppress
from pathlib import Path

from blake3 import blake3

from _sketchcast_node.disk.files import remove_leftovers, sync_folder, write_atomically
from _sketchcast_node.errors import SketchcastError

HIDDEN_FOLDER = ".sketchcast"


class Places:
    """`folder` holds the copies, and `work` is a private folder on the same file system."""

    def __init__(
        self, root: Path, *, coded: bool = False, into: Path | None = None, one_copy: bool = False
    ) -> None:
        kind = "cache" if coded else "files"
        self.root, self.coded, self.one_copy = root, coded, one_copy
        self.is_shared = into is not None and not coded  # other people's files may be in `folder`
        self.folder, self.work = root / kind, root / "work"
        self._real_root = Path(os.path.realpath(root))
        if into and not coded:
            if Path(os.path.realpath(into)) == self._real_root:
                raise SketchcastError(f"{into} is the data folder; choose another --into")
            # Several nodes may deliver into one folder, so each has a place of its own there.
            own = blake3(os.fsencode(self._real_root)).hexdigest(4)
            self.folder, self.work = into, into / HIDDEN_FOLDER / own
        self.scratch = root / "scratch"
        self.records, self.pending = root / "records" / kind, root / "pending" / kind
        self.left_behind = root / "left" / kind  # an empty file for each copy at a former place
        self.make()
        if not coded:
            self._note_move()
        for folder in self.work, self.scratch, self.records, self.pending:
            remove_leftovers(folder)
        if not self.is_shared:
            remove_leftovers(self.folder)
        for folder in [self.scratch, *[self.folder] * coded]:  # earlier releases left them open
            with suppress(OSError):
                folder.chmod(0o700)

    def _note_move(self) -> None:
        """If `folder` is not the last one, what it holds under the recorded names is not ours."""
        note, last = self.root / "into", b""  # without a note, it was the data folder's own
        with suppress(FileNotFoundError):
            last = note.read_bytes()
        place = os.fsencode(os.path.realpath(self.folder)) if self.is_shared else b""
        if place != last:
            self.left_behind.mkdir(parents=True, exist_ok=True)
            for record in *self.records.iterdir(), *self.pending.iterdir():
                (self.left_behind / record.name).touch()
            sync_folder(self.left_behind)
            write_atomically(note, place)

    def make(self) -> None:
        """Also called before each write, since a user may delete folders under a running node."""
        self.folder.mkdir(0o700 if self.coded else 0o777, parents=True, exist_ok=True)
        for folder in self.records, self.pending:
            folder.mkdir(parents=True, exist_ok=True)
        for folder in self.work, self.scratch:
            folder.mkdir(0o700, parents=True, exist_ok=True)

    def target(self, name: str) -> Path:
        """Where the copy of `name` really is: the operator may have put a link in its place."""
        path = self.folder / name
        if self.is_shared and name == HIDDEN_FOLDER:
            raise SketchcastError(f"{path} is sketchcast's own; publish under another name")
        real = Path(os.path.realpath(path))
        if self._real_root.is_relative_to(real):
            raise SketchcastError(f"{path} holds the node's data folder, and cannot be a copy")
        return real if path.is_symlink() else path

    def aside(self, target: Path) -> Path | None:
        """Where the temporary names for `target` go, unless that is right beside it."""
        return self.work if self.is_shared and target.parent == self.folder else None
