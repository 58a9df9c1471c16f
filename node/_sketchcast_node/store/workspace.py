"""One version of a file on its way through a node: its rows on disk, and the work done on them.

Rows live in nameless files, so memory stays bounded at any size and a crash leaves nothing
behind. The source and terminals keep the frame as the plain file. A relay keeps rows of rotated,
mixed stripes.
"""

import threading
from collections.abc import Mapping, Sequence

import numpy as np

from _sketchcast_node.alignment.dialogue import Question, Verdict
from _sketchcast_node.alignment.file import FileAnswerer, FileAsker, Terms, sketch_was_cheaper
from _sketchcast_node.coding.arrays import Matrix
from _sketchcast_node.coding.decoder import Change, Decoder
from _sketchcast_node.coding.forms import SKETCHED, Code, Form, Rows, stripe_lanes
from _sketchcast_node.coding.frame import rotate, unrotate
from _sketchcast_node.coding.network import mix as mix_stripes
from _sketchcast_node.delivery.ports import Decoded, Short
from _sketchcast_node.disk import ranges
from _sketchcast_node.disk.files import OpenFile, Staged
from _sketchcast_node.protocol.manifest import WHOLE, Manifest, Part
from _sketchcast_node.store.copies import Copies, Copy
from _sketchcast_node.store.rebuilds import Rebuild
from _sketchcast_node.store.sketches import CopyFrame

_KEPT_DECODER_ROWS = 8192  # bounds the memory of the decoders that wait for a top-up


class _Decoding:
    """An update by sketch, segment by segment."""

    def __init__(self, rebuild: Rebuild, old: Copy, segments: int) -> None:
        self.rebuild = rebuild
        # One mapping for all segments: they interleave, so each would fault in the whole file.
        self.base = rebuild.frame(old)
        self.open = set(range(segments))
        self.waiting: dict[int, tuple[Decoder, int]] = {}  # and the sketch rows that each needs
        self.was_cheapest: bool | None = None
        rebuild.draft.copy(0, 0, rebuild.draft.size)


class DiskWorkspace:
    """See delivery.ports.Workspace. Reads and answers may run beside one write and one other call.

    The version is built in one of three ways: decoded from rows, aligned by a dialogue, or
    fetched as whole stripes. `commit` takes whichever is complete.
    """

    def __init__(self, manifest: Manifest, basis: Matrix, code: Code, copies: Copies) -> None:
        self._manifest, self._layout = manifest, manifest.layout
        self._basis, self._code, self._copies = basis, code, copies
        self._coded = copies.places.coded
        self._width = self._row_bytes(Form.WHOLE) // 2
        self._rows: dict[Form, Staged] = {}  # in each form but the whole one
        self._decoding: _Decoding | None = None
        self._dialogue: tuple[FileAsker, Rebuild] | None = None
        self._complete: Rebuild | None = None  # by decoding or alignment
        self._fetched: Rebuild | None = None
        self._enough: Rows | None = None  # for each segment, if a dialogue has shown that
        self._copy: Copy | None = None  # the version, once the node has it
        self._frame: CopyFrame | None = None
        self._answerer: FileAnswerer | None = None
        self._lock = threading.Lock()

    # Getting the version

    def inspect(self) -> bool:
        if copy := self._copies.verify(self._manifest):
            self._copy = copy
        return copy is not None

    def prepare(self) -> bool:
        self._decoding = self._dialogue = self._complete = None
        if old := self._copies.open(self._manifest.name):
            self._decoding = _Decoding(self._rebuild(old), old, self._layout.segments)
        return old is not None

    def decode(self, segment: int, have: Rows) -> Decoded | Short | None:
        decoding = self._decoding
        assert decoding
        if self._enough:
            most = (self._manifest.most_rows((form, segment)) for form in SKETCHED)
            if (enough := Rows(*map(max, have, map(min, self._enough, most)))) != have:
                return Short(enough, has_clue=True)
        decoder, _ = decoding.waiting.pop(segment, (None, 0))
        decoder = decoder or Decoder(decoding.base, segment, self._code)
        received = (self._load((f, segment), 0, n) for f, n in zip(SKETCHED, have, strict=True))
        outcome = decoder.attempt(*received)
        if outcome is None:
            self._decoding = None
            return None
        if not isinstance(outcome, Change):
            if sum(rows for _, rows in decoding.waiting.values()) < _KEPT_DECODER_ROWS:
                decoding.waiting[segment] = decoder, outcome.sketch
            return Short(outcome, decoder.has_clue)
        if decoding.was_cheapest is None and not self._coded:
            decoding.was_cheapest = sketch_was_cheaper(decoding.base.data, outcome, self._code)
        decoding.rebuild.draft.xor_rows(outcome.blocks, outcome.rows)
        decoding.open.discard(segment)
        if not decoding.open:
            self._decoding, self._complete = None, decoding.rebuild
        return Decoded(outcome.needed, decoding.was_cheapest is not False)

    def ask(
        self, answers: Mapping[Question, bytes], *, attempt: int, uses_copy: bool, may_sketch: bool
    ) -> tuple[Question, ...] | Verdict:
        if self._dialogue is None:
            manifest, self._decoding, self._complete = self._manifest, None, None
            rebuild = self._rebuild(self._copies.open(manifest.name) if uses_copy else None)
            terms = Terms(manifest.size, self._code.salt, manifest.link_rate, attempt)
            self._dialogue = rebuild.asker(terms, "verdict" if may_sketch else "never"), rebuild
        asker, rebuild = self._dialogue
        outcome = asker.ask(answers)
        if isinstance(outcome, Verdict):
            self._dialogue, self._enough = None, asker.rows
            if outcome is Verdict.COMPLETE:
                self._complete = rebuild
        return outcome

    def write(self, part: Part, start: int, pieces: Sequence[Matrix], mix: Matrix) -> None:
        if pieces:
            joined = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)
            rows = mix_stripes(mix, joined, stripe_lanes(part[0], self._code.g))
            if part == WHOLE and not self._coded:
                rows = unrotate(rows, np.arange(start, start + len(rows)), self._layout)
            self._store(part, start, rows)

    def commit(self) -> bool:
        manifest = self._manifest
        rebuild, self._complete = self._complete or self._fetching(), None
        self._decoding = self._dialogue = None
        if not rebuild.finish(None if self._coded else manifest.digest):
            return False
        self._copy = rebuild.install(manifest, self._basis.tobytes() if self._coded else b"")
        return True

    # Serving it

    def is_hole(self, part: Part, start: int, stop: int) -> bool:
        """From memory: asking the file system about a file being written makes ZFS sync."""
        if part != WHOLE:
            return False
        filled = self._copy.extents if self._copy else self._fetching().draft.written
        return not any(ranges.within(filled, self._offset(part, start), self._offset(part, stop)))

    def read(self, part: Part, start: int, stop: int, mix: Matrix) -> Matrix | None:
        if part == WHOLE and self._copy:  # read and rotated in one pass
            rows = self._whole_frame().read(np.arange(start, stop))
        else:
            rows = self._load(part, start, stop)
            if part == WHOLE and not self._coded:
                rows = rotate(rows, np.arange(start, stop), self._layout)
        if not (rows[0].any() or rows.any()):
            return None
        return np.ascontiguousarray(mix_stripes(mix, rows, stripe_lanes(part[0], self._code.g)))

    def derive(self, part: Part, rows: int) -> int:
        derived = self._whole_frame().derive(*part, rows, self._code)
        self._store(part, 0, derived)
        return len(derived)

    def answer(self, question: Question) -> bytes:
        with self._lock:
            assert self._copy
            answerer = self._answerer or FileAnswerer(self._copy.data, self._copy.extents)
            self._answerer = answerer
        return answerer.answer(question)

    # Where rows are

    def _rebuild(self, old: Copy | None) -> Rebuild:
        return Rebuild(self._copies, self._manifest.name, self._layout, old, self._width)

    def _fetching(self) -> Rebuild:
        with self._lock:
            self._fetched = self._fetched or self._rebuild(None)
            return self._fetched

    def _whole_frame(self) -> CopyFrame:
        if self._frame is None:
            # A relay that keeps nothing has the whole frame too, but no copy.
            copy = self._copy or Copy.of(self._fetching().draft.file)
            self._frame = copy.frame(self._layout, self._width, coded=self._coded)
        return self._frame

    def _row_bytes(self, form: Form) -> int:
        return 2 * len(self._basis) * stripe_lanes(form, self._code.g)

    def _offset(self, part: Part, row: int) -> int:
        form, segment = part
        return (segment * self._manifest.most_rows((form, 0)) + row) * self._row_bytes(form)

    def _file(self, form: Form) -> OpenFile:
        if form == Form.WHOLE:
            return self._copy.file if self._copy else self._fetching().draft.file
        return self._scratch(form)

    def _scratch(self, form: Form) -> Staged:
        with self._lock:
            if form not in self._rows:
                self._copies.places.make()
                self._rows[form] = Staged(self._copies.places.scratch)
            return self._rows[form]

    def _load(self, part: Part, start: int, stop: int) -> Matrix:
        row_bytes = self._row_bytes(part[0])
        count = (stop - start) * row_bytes
        data = self._file(part[0]).read(self._offset(part, start), count) if count else b""
        return np.frombuffer(data, "<u2").reshape(stop - start, row_bytes // 2)

    def _store(self, part: Part, start: int, rows: Matrix) -> None:
        offset, data = (
            self._offset(part, start),
            np.ascontiguousarray(rows).reshape(-1).view(np.uint8),
        )
        if part != WHOLE:
            self._scratch(part[0]).write(offset, data.data)
        elif self._copy is None:
            draft = self._fetching().draft
            draft.write(offset, data[: draft.size - offset])
