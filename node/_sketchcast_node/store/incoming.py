"""A file on its way from a publisher: the source is updated as a terminal would be."""

from collections.abc import Mapping

from _sketchcast_node.alignment.dialogue import Question, Verdict
from _sketchcast_node.alignment.file import FileAsker, Terms, compresses, may_compress
from _sketchcast_node.coding.layout import Layout
from _sketchcast_node.protocol.manifest import Manifest
from _sketchcast_node.store.copies import Copy
from _sketchcast_node.store.replicas import Replicas
from _sketchcast_node.store.updates import Update


class FileIncoming:
    """See kinds.Incoming. All methods block."""

    def __init__(
        self, replicas: Replicas, name: str, size: int, digest: bytes, link_rate: int
    ) -> None:
        self._replicas, self._name, self._digest = replicas, name, digest
        self._terms = Terms(size, int.from_bytes(digest[:4]), link_rate)
        self._update: Update | None = None
        self._asker: FileAsker | None = None
        self.compresses = False

    def ask(self, answers: Mapping[Question, bytes]) -> tuple[Question, ...] | Verdict:
        if self._update is None:
            old, terms = self._replicas.open(self._name), self._terms
            self._update = Update(self._replicas, self._name, Layout(terms.size), old)
            if old and old.checksum == self._digest and not terms.attempt:
                self._update.draft.copy(0, 0, terms.size)
            else:
                self._asker = self._update.asker(terms, "inline")
        return self._asker.ask(answers) if self._asker else Verdict.COMPLETE

    def read_ahead(self) -> None:
        if self._asker:
            self._asker.read_ahead()

    def finish(self) -> bool:
        assert self._update
        self._asker = None
        if self._update.finish(self._digest) and (new := self._update.new):
            self.compresses = self._compresses(self._update, new)
            return True
        return False

    def _compresses(self, update: Update, new: Copy) -> bool:
        """A small change keeps the last verdict, unless it brings the first bytes that compress."""
        old, record = update.old, self._replicas.ledger.held(self._name)
        if old and record and record.checksum == old.checksum and update.draft.is_small:
            if record.manifest.compresses:
                return True
            if not may_compress(new.data, update.draft.changed):
                return False
        return compresses(new.data, new.extents)

    def retry(self) -> None:
        self._terms = self._terms._replace(attempt=self._terms.attempt + 1)
        self._update = self._asker = None

    def install(self, manifest: Manifest) -> None:
        update, self._update = self._update, None  # an open file could not be patched later
        assert update
        update.install(manifest)
