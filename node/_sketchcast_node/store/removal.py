"""A version that says that a name is gone. Its record stays, so that no old copy comes back."""

from collections.abc import Mapping
from typing import NoReturn

from _sketchcast_node.alignment.dialogue import BadQuestionError, Question, Verdict
from _sketchcast_node.protocol.manifest import Manifest
from _sketchcast_node.store.copies import Copies
from _sketchcast_node.store.kinds import Rowless
from _sketchcast_node.store.ledger import NOTHING
from _sketchcast_node.store.records import Record


class Removal(Rowless):
    """See delivery.ports.Workspace."""

    def __init__(self, manifest: Manifest, copies: Copies) -> None:
        self._manifest, self._copies, self._ledger = manifest, copies, copies.ledger

    def inspect(self) -> bool:
        if self._has_copy():
            return False
        self._ledger.confirm(Record.of(self._manifest), NOTHING)
        return True

    def commit(self) -> bool:
        if not (self._ledger.is_past(self._manifest) or self.inspect()):
            with self._ledger.replacing(Record.of(self._manifest), 0) as done:
                self._copies.delete(self._manifest.name)
                done(NOTHING)
        return True

    def ask(self, answers: Mapping[Question, bytes], **_: object) -> Verdict:
        return Verdict.COMPLETE

    def answer(self, question: Question) -> NoReturn:
        raise BadQuestionError(f"{self._manifest.name!r} was removed")

    def _has_copy(self) -> bool:
        """What appears under the name after the removal is somebody else's, and is left alone.

        So is a file in a shared folder where this node has never had a version of it.
        """
        name, places = self._manifest.name, self._copies.places
        if self._ledger.here(name):
            return name in self._ledger
        return not places.is_shared and (places.folder / name).exists()
