"""One version on its way through a node: its rows on disk, and the coding done on them.

Rows live in nameless files, so memory stays bounded at any size and a crash leaves nothing
behind. The source and terminals keep the frame as the plain file. A relay keeps rows of rotated,
mixed stripes.
"""

import os
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from _sketchcast_node.coding.arrays import Matrix
from _sketchcast_node.coding.decoder import Change, Decoder
from _sketchcast_node.coding.forms import SKETCHED, Code, Form, Rows, derive, stripe_lanes
from _sketchcast_node.coding.frame import Frame, rotate, unrotate
from _sketchcast_node.coding.network import mix as mix_stripes
from _sketchcast_node.delivery.ports import Decoded
from _sketchcast_node.disk.files import OpenFile, Staged, filled_rows, mapped
from _sketchcast_node.disk.reading import digest_of, next_data
from _sketchcast_node.protocol.manifest import WHOLE, Manifest, Part
from _sketchcast_node.store.spares import Spares

_WRITEBACK_BYTES = 8 << 20
_KEPT_DECODER_ROWS = 8192  # bounds the memory of the decoders that wait for a top-up


@dataclass(frozen=True)
class Slot:
    """The place of one copy on a shelf."""

    path: Path
    scratch: Path
    coded: bool
    spares: Spares
    verify: Callable[[OpenFile], bool]
    install: Callable[[Staged, bytes], None]


class DiskWorkspace:
    """See delivery.ports.Workspace. Reads may run beside one write and one other call."""

    def __init__(self, manifest: Manifest, stripes: int, code: Code, slot: Slot) -> None:
        self._manifest, self._layout = manifest, manifest.layout
        self._stripes, self._code, self._slot = stripes, code, slot
        self._size = manifest.size
        if slot.coded:
            self._size = self._layout.blocks * self._row_bytes(Form.WHOLE)
        self._files: dict[Form, OpenFile] = {}
        self._patched: Staged | None = None  # the old copy, on its way to being the new one
        self._base: Frame | None = None  # of that copy
        self._frame: Frame | None = None  # of the complete version
        self._decoders: dict[int, tuple[Decoder, int]] = {}
        self._unflushed = self._changed_blocks = 0
        self._lock = threading.Lock()

    def inspect(self) -> bool:
        try:
            copy = OpenFile.at(self._slot.path)
        except (FileNotFoundError, PermissionError):
            return False
        if not self._slot.verify(copy):
            return False
        self._files[Form.WHOLE] = copy
        return True

    def prepare(self) -> bool:
        try:
            copy = OpenFile.at(self._slot.path)
        except (FileNotFoundError, PermissionError):
            return False
        # Decoding reads this private copy, so an edit of the original cannot disturb it.
        self._patched = self._slot.spares.take(self._slot.path, copy)
        if self._patched:
            self._patched.resize(self._size)
        else:
            # The disk can start on it now, unless many rows by lane are to rewrite every block.
            budget = self._manifest.budget
            mostly_stays = budget.locator > 0 or 100 * budget.sketch < self._layout.blocks
            self._patched = Staged(self._slot.path.parent, self._size)
            self._patched.copy_from(copy.fd, writeback=mostly_stays and not self._slot.coded)
        return True

    def decode(self, segment: int, have: Rows) -> Decoded | Rows | None:
        assert self._patched
        decoder, _ = self._decoders.pop(segment, (None, 0))
        # One mapping for all segments: they interleave, so each would fault in the whole file.
        self._base = self._base or self._view(self._patched)
        decoder = decoder or Decoder(self._base, segment, self._code)
        received = (self._load((f, segment), 0, n) for f, n in zip(SKETCHED, have, strict=True))
        outcome = decoder.attempt(*received)
        if isinstance(outcome, Change):
            self._patched.xor_rows(outcome.blocks, outcome.rows)
            self._changed_blocks += len(outcome.blocks)
            return Decoded(outcome.needed)
        if outcome is None:
            self._patched, self._base, self._decoders = None, None, {}
        elif sum(rows for _, rows in self._decoders.values()) < _KEPT_DECODER_ROWS:
            self._decoders[segment] = decoder, outcome.sketch
        return outcome

    def write(self, part: Part, start: int, pieces: Sequence[Matrix], mix: Matrix) -> None:
        if pieces:
            joined = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)
            rows = mix_stripes(mix, joined, stripe_lanes(part[0], self._code.g))
            if part == WHOLE and not self._slot.coded:
                rows = unrotate(rows, np.arange(start, start + len(rows)), self._layout)
            self._store(part, start, rows)

    def is_hole(self, part: Part, start: int, stop: int) -> bool:
        fd = self._file(part[0]).fd
        return next_data(fd, self._offset(part, start)) >= self._offset(part, stop)

    def read(self, part: Part, start: int, stop: int, mix: Matrix) -> Matrix | None:
        rows = self._load(part, start, stop)
        if not (rows[0].any() or rows.any()):
            return None
        if part == WHOLE and not self._slot.coded:
            rows = rotate(rows, np.arange(start, stop), self._layout)
        return np.ascontiguousarray(mix_stripes(mix, rows, stripe_lanes(part[0], self._code.g)))

    def derive(self, part: Part, rows: int) -> int:
        self._frame = self._frame or self._view(self._file(Form.WHOLE))
        derived = derive(self._frame, *part, rows, self._code)
        self._store(part, 0, derived)
        return len(derived)

    def commit(self) -> bool:
        staged = self._patched or self._file(Form.WHOLE)
        assert isinstance(staged, Staged)
        checksum = digest_of(staged.fd, self._size)
        if not self._slot.coded and checksum != self._manifest.digest:
            return False
        slot, was_small = self._slot, 4 * self._changed_blocks < self._layout.blocks
        old = slot.spares.hold(slot.path)
        slot.install(staged, checksum)
        patched_file = self._patched is not None and not slot.coded
        slot.spares.replaced(slot.path, old, wants_spare=patched_file and was_small)
        self._files[Form.WHOLE], self._base = staged, None
        return True

    def _row_bytes(self, form: Form) -> int:
        return 2 * self._stripes * stripe_lanes(form, self._code.g)

    def _offset(self, part: Part, row: int) -> int:
        form, segment = part
        return (segment * self._manifest.most_rows((form, 0)) + row) * self._row_bytes(form)

    def _file(self, form: Form) -> OpenFile:
        with self._lock:
            if form not in self._files:
                whole = form == Form.WHOLE
                folder = self._slot.path.parent if whole else self._slot.scratch
                folder.mkdir(parents=True, exist_ok=True)
                self._files[form] = Staged(folder, self._size if whole else 0)
            return self._files[form]

    def _load(self, part: Part, start: int, stop: int) -> Matrix:
        row_bytes = self._row_bytes(part[0])
        count = (stop - start) * row_bytes
        data = self._file(part[0]).read(self._offset(part, start), count) if count else b""
        return np.frombuffer(data, "<u2").reshape(stop - start, row_bytes // 2)

    def _store(self, part: Part, start: int, rows: Matrix) -> None:
        file, offset = self._file(part[0]), self._offset(part, start)
        assert isinstance(file, Staged)
        data = np.ascontiguousarray(rows).reshape(-1).view(np.uint8).data
        file.write(offset, data[: self._size - offset] if part == WHOLE else data)
        if part == WHOLE and not self._slot.coded:
            self._unflushed += len(data)
            if self._unflushed >= _WRITEBACK_BYTES:
                self._unflushed = 0
                file.start_writeback()

    def _view(self, file: OpenFile) -> Frame:
        if os.fstat(file.fd).st_size < self._size:
            raise OSError(f"{self._slot.path} was cut short while it was in use")
        row_bytes = self._row_bytes(Form.WHOLE)
        data, filled = mapped(file.fd, self._size), filled_rows(file.fd, self._size, row_bytes)
        if self._slot.coded:
            return Frame.coded(data, self._layout, row_bytes // 2, filled)
        return Frame.plain(data, self._layout, filled)
