"""What the shelf needs from each kind of thing that it keeps."""

from collections.abc import Mapping, Sequence
from typing import NoReturn, Protocol

from _sketchcast_node.alignment.dialogue import Question, Verdict
from _sketchcast_node.coding.arrays import Matrix
from _sketchcast_node.coding.forms import Rows
from _sketchcast_node.errors import ProtocolError
from _sketchcast_node.protocol.manifest import Manifest, Part


class Incoming(Protocol):
    """A version on its way from a publisher to the source. To abandon it, let go of it."""

    def ask(self, answers: Mapping[Question, bytes]) -> tuple[Question, ...] | Verdict:
        """As an Asker's. The only verdict is COMPLETE."""

    def read_ahead(self) -> None:
        """While questions are away: do what work their answers are sure to need."""

    def finish(self) -> bool:
        """After COMPLETE: whether the result has the digest that was announced."""

    def retry(self) -> None:
        """After a wrong digest: start the dialogue again, with other hashes."""

    @property
    def compresses(self) -> bool:
        """After `finish`: whether a node without a copy should ask for it compressed."""

    def install(self, manifest: Manifest) -> None:
        """After `finish`: make it the source's copy."""


class Rowless:
    """The part of a Workspace that is about rows, for versions that never travel as rows."""

    def prepare(self) -> NoReturn:
        raise self._refusal()

    def decode(self, segment: int, have: Rows) -> NoReturn:
        raise self._refusal()

    def write(self, part: Part, start: int, pieces: Sequence[Matrix], mix: Matrix) -> NoReturn:
        raise self._refusal()

    def is_hole(self, part: Part, start: int, stop: int) -> NoReturn:
        raise self._refusal()

    def read(self, part: Part, start: int, stop: int, mix: Matrix) -> NoReturn:
        raise self._refusal()

    def derive(self, part: Part, rows: int) -> NoReturn:
        raise self._refusal()

    def _refusal(self) -> ProtocolError:
        return ProtocolError("only a file travels as rows")
