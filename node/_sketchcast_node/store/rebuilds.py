"""One new version of a single file, from its draft to its place."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Literal

from _sketchcast_node.alignment.file import FileAsker, Terms
from _sketchcast_node.coding.layout import LANES, Layout
from _sketchcast_node.disk import linux, ranges
from _sketchcast_node.disk.files import Staged
from _sketchcast_node.disk.reading import imprint
from _sketchcast_node.protocol.manifest import Manifest
from _sketchcast_node.store.copies import Copies, Copy, stored_size
from _sketchcast_node.store.drafts import Draft, mirror
from _sketchcast_node.store.records import Record
from _sketchcast_node.store.sketches import CopyFrame

_SYNC_BESIDE_BYTES = 1 << 20  # from this size on, a file is hashed while it is being synced
# Of a shifted file that is written over its retired copy. A lease holds an opener off for 45 s.
_MOST_REWRITTEN_BYTES = 2 << 30


class Rebuild:
    """Fill `draft`, then call `finish`, then `install`. All of it blocks.

    `width` is that of a relay's rows, in symbols.
    """

    def __init__(
        self, copies: Copies, name: str, layout: Layout, old: Copy | None, width: int = LANES
    ) -> None:
        self._copies, self._name, self._layout, self._width = copies, name, layout, width
        places, self.old = copies.places, old
        self._size = stored_size(layout, width, coded=places.coded)
        self._may_rewrite = self._size <= _MOST_REWRITTEN_BYTES
        places.make()
        target = places.target(name)
        self._folder, self._aside = target.parent, places.aside(target)
        copies.retired.make_room(self._size, but=name)
        if old is None:
            copies.retired.drop(name)
        self.draft = Draft(
            self._folder,
            self._size,
            old.file if old else None,
            aside=self._aside,
            durable=copies.ledger.is_durable,
            notes_moves=self._may_rewrite and copies.retired.has(name),
        )
        self.is_urgent = False  # a whole cluster waits for it, so its check may take every core
        self.new: Copy | None = None  # once it is finished

    def frame(self, copy: Copy) -> CopyFrame:
        """The old or the new copy, in the layout of the new one."""
        return copy.frame(self._layout, self._width, coded=self._copies.places.coded)

    def asker(self, terms: Terms, sketch: Literal["never", "verdict", "inline"]) -> FileAsker:
        """A dialogue that fills the draft."""
        data, extents = (self.old.data, self.old.extents) if self.old else (b"", None)
        return FileAsker(data, terms, self.draft, sketch=sketch, extents=extents)

    def finish(self, digest: bytes | None) -> bool:
        """Make the complete file, sync it, and check it if its digest is known."""
        old, draft = self.old, self.draft
        if old and old.size == self._size and not draft.changed:
            if digest in (None, checksum := old.digest()):
                self.new = Copy(old.file, old.imprint, checksum, old.known)
        else:
            self.new = self._patch_retired(digest) or self._check(draft.fresh(), digest)
            if self.new:
                assert isinstance(self.new.file, Staged)
                self.new.file.seal()
                if old:
                    self.frame(self.new).carry_over(self.frame(old), draft.changed)
        if self.new is None:
            self._copies.forget(self._name)
        return self.new is not None

    def install(self, manifest: Manifest, basis: bytes = b"") -> Copy:
        copies, old, new = self._copies, self.old, self.new
        assert new and new.checksum
        record = Record.of(manifest, basis, new.checksum)
        if copies.ledger.is_past(manifest):
            return new
        if old and new.file is old.file:
            now = copies.open(self._name)
            if now and now.imprint == old.imprint:
                copies.confirm(record, new)
                copies.remember(self._name, new)
                return new
            # Somebody has replaced the copy since, so this version has to be written after all.
            checked, old = self._check(self.draft.fresh(), new.checksum), None
            if checked is None:
                raise OSError(f"{self._folder / self._name} was changed while it was in use")
            new = checked
        assert isinstance(new.file, Staged) and new.checksum
        draft = self.draft
        retires = not draft.is_cloned and (
            draft.is_small or (self._may_rewrite and draft.is_mostly_old)
        )
        keeps_old = bool(old and retires and copies.retired.wants(old.file))
        new.imprint, hidden = copies.install(record, new.file, new.imprint[2], keeps_old=keeps_old)
        if old and hidden:
            copies.retired.keep(self._name, hidden, old.imprint, draft.changed, new.checksum)
        copies.remember(self._name, new)
        return new

    def _patch_retired(self, digest: bytes | None) -> Copy | None:
        old, retired = self.old, self._copies.retired
        if not (old and old.checksum and self.draft.is_small):
            retired.drop(self._name)
            return None
        if not (taken := retired.take(self._name, old.checksum, self._folder)):
            return None
        (staged, lag), new = taken, None
        try:
            staged.resize(old.size)
            mirror(old.file, staged, ranges.minus(lag, self.draft.changed))
            self.draft.patch(staged)
            new = self._check(staged, digest)
        finally:
            if new is None:
                self._undo(staged, old, ranges.union([*lag, *self.draft.changed]))
            linux.drop_lease(staged.fd)
        return new

    def _undo(self, staged: Staged, old: Copy, spans: ranges.Ranges) -> None:
        """Somebody may be waiting to open the file, and must find a whole version or nothing."""
        try:
            staged.resize(old.size)
            touched = ranges.union([*spans, (self._size, old.size)])
            mirror(old.file, staged, list(ranges.within(touched, 0, old.size)))
        except OSError:
            with suppress(OSError):
                staged.resize(0)

    def _check(self, staged: Staged, digest: bytes | None) -> Copy | None:
        before = imprint(os.fstat(staged.fd))
        if self._copies.ledger.is_durable and self._size >= _SYNC_BESIDE_BYTES:
            with ThreadPoolExecutor(1) as pool:
                synced = pool.submit(os.fsync, staged.fd)
                checksum = self.draft.digest(staged, is_urgent=self.is_urgent)
            synced.result()
        else:
            checksum = self.draft.digest(staged, is_urgent=self.is_urgent)
            if self._copies.ledger.is_durable:
                os.fsync(staged.fd)
        return Copy(staged, before, checksum) if digest in (None, checksum) else None
