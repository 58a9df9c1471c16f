"""What the state machine is given, and what it hands back for others to do.

Methods marked *blocking* are called only inside a Job, never by the state machine itself.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from _sketchcast_node.coding.arrays import Matrix
from _sketchcast_node.coding.forms import Code, Rows
from _sketchcast_node.protocol.manifest import Manifest, Part
from _sketchcast_node.schema import Scheme


@dataclass(frozen=True)
class Setup:
    """A node's place in the network and its share of the plan."""

    name: str
    is_source: bool
    terminals: tuple[str, ...]
    tails: tuple[str, ...]  # the in-neighbours, the widest link first
    stripes: Mapping[str, int]  # for each out-neighbour
    packet_bytes: Mapping[str, int]  # for each out-neighbour
    g: int
    scheme: Scheme
    change: float
    seed: int
    era: int
    window: int = 16 << 20  # bytes of a frame under way to one node; part of the protocol

    @property
    def is_terminal(self) -> bool:
        return self.name in self.terminals

    @property
    def is_relay(self) -> bool:
        return not (self.is_source or self.is_terminal)


class Send(NamedTuple):
    peer: str
    data: bytes
    is_packet: bool  # call Delivery.sent once it has left


@dataclass(eq=False)
class Job:
    """Call `run` off the event loop, then `done` on it, with the result or the exception."""

    label: str
    run: Callable[[], Any]
    done: Callable[[Any], None]
    is_long: bool = False  # it may take as long as reading the whole file


class Note(NamedTuple):
    """One line for the log."""

    text: str
    is_warning: bool = False


Effect = Send | Job | Note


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

    def prepare(self) -> bool:
        """Start the new frame as a copy of the old one; False if that has gone."""

    def decode(self, segment: int, have: Rows) -> Decoded | Short | Rows | None:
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
        """Make the complete frame the node's copy; False if its digest is wrong."""


class Shelf(Protocol):
    """The copies that a node keeps: plain files, or a relay's coded stripes."""

    def manifests(self) -> list[Manifest]:
        """The newest version ever stored of each file."""

    def held(self, name: str) -> Manifest | None:
        """The version that the copy was verified to be, unless it has changed since."""

    def may_hold(self, manifest: Manifest) -> bool:
        """False if the copy is known to have other content."""

    def has_copy(self, name: str, basis: Matrix | None = None) -> bool:
        """Whether there is any copy, or one that holds the stripes of this basis."""

    def workspace(self, manifest: Manifest, basis: Matrix, code: Code) -> Workspace: ...

    def relabel(self, manifest: Manifest) -> None:
        """Blocking: record that the copy, unchanged, is now this version."""

    def discard(self, name: str) -> None:
        """Blocking: delete a relay's copy."""
