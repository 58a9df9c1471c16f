"""A file on its way from a publisher: the source is updated as a terminal would be."""

from collections.abc import Mapping

from _sketchcast_node.alignment.dialogue import Question, Verdict
from _sketchcast_node.alignment.file import FileAsker, Terms, compresses, may_compress
from _sketchcast_node.coding.layout import Layout
from _sketchcast_node.protocol.manifest import Manifest
from _sketchcast_node.store.copies import Copy
from _sketchcast_node.store.plain import PlainCopies
from _sketchcast_node.store.rebuilds import Rebuild


class FileIncoming:
    """See kinds.Incoming. All methods block."""

    def __init__(
        self, plain: PlainCopies, name: str, size: int, digest: bytes, link_rate: int
    ) -> None:
        self._plain, self._name, self._digest = plain, name, digest
        self._terms = Terms(size, int.from_bytes(digest[:4]), link_rate)
        self._rebuild: Rebuild | None = None
        self._asker: FileAsker | None = None
        self.compresses = False

    def ask(self, answers: Mapping[Question, bytes]) -> tuple[Question, ...] | Verdict:
        if self._rebuild is None:
            old, terms = self._plain.open(self._name), self._terms
            self._rebuild = Rebuild(self._plain, self._name, Layout(terms.size), old)
            self._rebuild.is_urgent = True
            if old and old.checksum == self._digest and not terms.attempt:
                self._rebuild.draft.copy(0, 0, terms.size)
            else:
                self._asker = self._rebuild.asker(terms, "inline")
        return self._asker.ask(answers) if self._asker else Verdict.COMPLETE

    def read_ahead(self) -> None:
        if self._asker:
            self._asker.read_ahead()

    def finish(self) -> bool:
        assert self._rebuild
        self._asker = None
        if self._rebuild.finish(self._digest) and (new := self._rebuild.new):
            self.compresses = self._compresses(self._rebuild, new)
            return True
        return False

    def _compresses(self, rebuild: Rebuild, new: Copy) -> bool:
        """A small change keeps the last verdict, unless it brings the first bytes that compress."""
        old, record = rebuild.old, self._plain.ledger.held(self._name)
        if old and record and record.checksum == old.checksum and rebuild.draft.is_mostly_old:
            if record.manifest.compresses:
                return True
            if not may_compress(new.data, rebuild.draft.changed):
                return False
        return compresses(new.data, new.extents)

    def retry(self) -> None:
        self._terms = self._terms._replace(attempt=self._terms.attempt + 1)
        self._rebuild = self._asker = None

    def install(self, manifest: Manifest) -> None:
        rebuild, self._rebuild = self._rebuild, None  # an open file could not be patched later
        assert rebuild
        rebuild.install(manifest)
