"""One version of a folder on its way in: from the network, or at the source from the publisher."""

import weakref
from collections.abc import Callable, Mapping

from _sketchcast_node.alignment.dialogue import Question, Verdict
from _sketchcast_node.alignment.file import Terms
from _sketchcast_node.delivery.publication import PreconditionError
from _sketchcast_node.folders.asking import TreeAsker
from _sketchcast_node.folders.listing import EMPTY, Listing
from _sketchcast_node.protocol.manifest import Manifest
from _sketchcast_node.store.kinds import Rowless
from _sketchcast_node.store.trees.folder_copy import FolderCopy
from _sketchcast_node.store.trees.reader import Reader


class _Attempt:
    """One dialogue against the copy as it is now."""

    def __init__(self, copy: FolderCopy, digest: bytes, terms: Terms, *, uses_copy: bool) -> None:
        self._copy, self._digest = copy, digest
        found, self._arrivals = copy.begin()
        # An asker that is dropped half-way lingers until cycles are collected. Its files must not.
        weakref.finalize(self, self._arrivals.abandon)
        old = found.listing if uses_copy else EMPTY
        self._old = old if old.digest == digest and old.size == terms.size else None
        self._asker = None if self._old else TreeAsker(old, terms, self._arrivals)

    def ask(self, answers: Mapping[Question, bytes]) -> tuple[Question, ...] | Verdict:
        try:
            return self._asker.ask(answers) if self._asker else Verdict.COMPLETE
        finally:
            self._arrivals.pause()

    @property
    def listing(self) -> Listing | None:
        """The result, if it has the right digest."""
        listing = self._asker.listing if self._asker else self._old
        return listing if listing and listing.digest == self._digest else None

    def install(self, manifest: Manifest) -> Reader | None:
        listing = self.listing
        return self._copy.install(manifest, listing, self._arrivals) if listing else None


def _salt(digest: bytes) -> int:
    return int.from_bytes(digest[:8], "little")


class TreeWorkspace(Rowless):
    """See delivery.ports.Workspace."""

    def __init__(self, manifest: Manifest, copy: Callable[[], FolderCopy]) -> None:
        self._manifest, self._copy = manifest, copy
        self._attempt: _Attempt | None = None
        self._reader: Reader | None = None

    def inspect(self) -> bool:
        self._reader = self._copy().inspect(self._manifest)
        return self._reader is not None

    def ask(
        self, answers: Mapping[Question, bytes], *, attempt: int, uses_copy: bool, may_sketch: bool
    ) -> tuple[Question, ...] | Verdict:
        if self._attempt is None:
            size, digest = self._manifest.size, self._manifest.digest
            terms = Terms(size, _salt(digest), self._manifest.link_rate, attempt)
            self._attempt = _Attempt(self._copy(), digest, terms, uses_copy=uses_copy)
        return self._attempt.ask(answers)

    def commit(self) -> bool:
        attempt, self._attempt = self._attempt, None
        self._reader = attempt.install(self._manifest) if attempt else None
        return self._reader is not None

    def answer(self, question: Question) -> bytes:
        assert self._reader
        return self._reader.answer(question)


class TreeIncoming:
    """See store.kinds.Incoming."""

    compresses = True

    def __init__(self, copy: Callable[[], FolderCopy], size: int, digest: bytes, rate: int) -> None:
        self._copy, self._digest, self._terms = copy, digest, Terms(size, _salt(digest), rate)
        self._attempt: _Attempt | None = None

    def ask(self, answers: Mapping[Question, bytes]) -> tuple[Question, ...] | Verdict:
        if self._attempt is None:
            self._attempt = _Attempt(self._copy(), self._digest, self._terms, uses_copy=True)
        return self._attempt.ask(answers)

    def read_ahead(self) -> None:
        """The first `ask` has surveyed the tree already."""

    def finish(self) -> bool:
        return self._attempt is not None and self._attempt.listing is not None

    def retry(self) -> None:
        self._attempt, self._terms = None, self._terms._replace(attempt=self._terms.attempt + 1)

    def install(self, manifest: Manifest) -> None:
        attempt, self._attempt = self._attempt, None
        if not (attempt and attempt.install(manifest)):
            raise PreconditionError(  # which a publisher answers with another try
                f"the source's copy of {manifest.name} changed during the upload; publish again"
            )
        self._copy().is_just_uploaded = True
