"""What the state machine is given: its place in the network, and the store.

Methods marked *blocking* are called only to carry out a Task, never by the state machine itself.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from _sketchcast_node.alignment.dialogue import Question, Verdict
from _sketchcast_node.coding.arrays import Matrix
from _sketchcast_node.coding.forms import Code, Rows
from _sketchcast_node.protocol.manifest import Manifest, Part
from _sketchcast_node.schema import Scheme


class Notary(Protocol):
    """The keys of a fleet, in which no node trusts its neighbours."""

    def sign(self, statement: bytes) -> bytes:
        """With this node's own key."""

    def verify(self, statement: bytes, signature: bytes) -> bool:
        """Whether the source signed it."""

    def verify_member(self, node: str, statement: bytes, signature: bytes) -> bool:
        """Whether that node signed it. Only the source asks."""


@dataclass(frozen=True)
class Setup:
    """A node's place in the network and its share of the plan. With no plan, all stripes are 0."""

    name: str
    is_source: bool
    is_terminal: bool
    terminals: tuple[str, ...]  # only the source needs them
    tails: tuple[str, ...]  # the in-neighbours, the widest link first
    stripes: Mapping[str, int]  # for each out-neighbour, out of g
    packet_bytes: Mapping[str, int]  # for each out-neighbour
    g: int
    scheme: Scheme
    change: float
    seed: int
    era: int
    caching: bool  # the node may use its copy to get the next version
    link_rate: int = 0  # at the source: bytes per second of its slowest link; 0 if not known
    only: tuple[str, ...] = ()  # patterns of the names that a terminal stores; none means all
    only_of: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # the same, at the source
    notary: Notary | None = None
    window: int = 16 << 20  # bytes of a frame under way to one node; part of the protocol

    @property
    def is_relay(self) -> bool:
        return not (self.is_source or self.is_terminal)


class Decoded(NamedTuple):
    """A segment is up to date, and these rows would have been enough."""

    needed: Rows
    was_cheapest: bool = True  # false if alignment would clearly have cost fewer bytes


class Short(NamedTuple):
    """The rows were too few. These are the totals to have before the next attempt."""

    rows: Rows
    has_clue: bool  # the attempt showed that the change is in place


class Workspace(Protocol):
    """One version on its way through a node, as stripes of one basis. All methods block."""

    def inspect(self) -> bool:
        """Whether the node's copy already is this version. If so, it serves as the frame."""

    def ask(
        self, answers: Mapping[Question, bytes], *, attempt: int, uses_copy: bool, may_sketch: bool
    ) -> tuple[Question, ...] | Verdict:
        """Go on with the dialogue that builds this version, or begin one with these options."""

    def answer(self, question: Question) -> bytes:
        """From the node's copy, once `inspect` or `commit` has verified it."""

    def prepare(self) -> bool:
        """Start the new frame as a copy of the old one; False if that has gone."""

    def decode(self, segment: int, have: Rows) -> Decoded | Short | None:
        """Update a segment, or name the rows to try next; None if whole stripes are cheaper."""

    def write(self, part: Part, start: int, pieces: Sequence[Matrix], mix: Matrix) -> None:
        """Store `mix` times the pieces, which lie side by side. No pieces means zeros."""

    def is_hole(self, part: Part, start: int, stop: int) -> bool:
        """Whether the stored rows are known to be zero without reading them."""

    def read(self, part: Part, start: int, stop: int, mix: Matrix) -> Matrix | None:
        """`mix` times the stored rows, or None if they are all zero."""

    def derive(self, part: Part, rows: int) -> int:
        """Compute at least this many rows from the complete frame. Returns how many."""

    def commit(self) -> bool:
        """Make the complete version the node's copy; False if its digest is wrong."""


class Shelf(Protocol):
    """The copies that a node keeps: plain files and folders, or a relay's coded stripes."""

    def manifests(self) -> list[Manifest]:
        """The newest version ever stored of each name."""

    def held(self, name: str) -> Manifest | None:
        """The version that the copy was verified to be, unless it has changed since."""

    def may_hold(self, manifest: Manifest) -> bool:
        """False if the copy is known to have other content."""

    def has_copy(self, name: str, basis: Matrix | None = None) -> bool:
        """Whether there is any copy, or one that holds the stripes of this basis."""

    def workspace(self, manifest: Manifest, basis: Matrix, code: Code) -> Workspace: ...

    def install_upload(self, upload: Any, manifest: Manifest) -> None:
        """Blocking: make what a publisher sent the source's copy."""

    def relabel(self, manifest: Manifest) -> None:
        """Blocking: record that the copy, unchanged, is now this version."""

    def discard(self, name: str) -> None:
        """Blocking: delete a relay's copy."""
