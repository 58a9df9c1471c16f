"""A file on its way from a publisher: the source is updated as a terminal would be."""

from collections.abc import Mapping

from _sketchcast_node.alignment.dialogue import Question, Verdict
from _sketchcast_node.alignment.file import FileAsker, Terms, compresses
from _sketchcast_node.coding.layout import Layout
from _sketchcast_node.protocol.manifest import Manifest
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

    def finish(self) -> bool:
        assert self._update
        self._asker = None
        if self._update.finish(self._digest) and (new := self._update.new):
            self.compresses = compresses(new.data, new.extents)
            return True
        return False

    def retry(self) -> None:
        self._terms = self._terms._replace(attempt=self._terms.attempt + 1)
        self._update = self._asker = None

    def install(self, manifest: Manifest) -> None:
        update, self._update = self._update, None  # an open file could not be patched later
        assert update
        update.install(manifest)
