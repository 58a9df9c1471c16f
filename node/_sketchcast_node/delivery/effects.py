"""What the state machine asks of the world, as plain data.

A Task is work for another thread, and comes back as a Result. Every other effect is done at once,
in the order given. store/tasks.py carries out those that concern the disk.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from _sketchcast_node.alignment.dialogue import Question
from _sketchcast_node.coding.arrays import Matrix
from _sketchcast_node.coding.forms import Code, Rows
from _sketchcast_node.delivery.publication import Outcome
from _sketchcast_node.protocol.manifest import Manifest, Part
from _sketchcast_node.protocol.messages import Answer, Packet

# Work on the node's copy. It may take as long as reading all of it, and one runs at a time for
# each name. The Workspace or Shelf method of the same name says what it returns.


class Inspect(NamedTuple):
    pass


class Discard(NamedTuple):
    pass


class Ask(NamedTuple):
    answers: Mapping[Question, int]  # the slot that holds each
    attempt: int
    uses_copy: bool
    may_sketch: bool


class Prepare(NamedTuple):
    pass


class Decode(NamedTuple):
    segment: int
    have: Rows


class Derive(NamedTuple):
    part: Part
    rows: int


class Commit(NamedTuple):
    pass


class Install(NamedTuple):
    manifest: Manifest
    upload: Any


class Relabel(NamedTuple):
    manifest: Manifest


CopyWork = Inspect | Discard | Ask | Prepare | Decode | Derive | Commit | Install | Relabel

# Work on rows and answers, which runs beside all other work. A *slot* is the number under which a
# workspace keeps one answer.


class Batch(NamedTuple):
    """The same rows from every feed, in the feeds' order. No pieces at all means zeros."""

    start: int
    stop: int
    pieces: list[Matrix]


class WriteRows(NamedTuple):
    part: Part
    batch: Batch
    mix: Matrix


class WriteAnswer(NamedTuple):
    slot: int
    size: int
    batch: Batch
    mix: Matrix


class Respond(NamedTuple):
    """Answer a question from the node's copy. Returns the answer's size and check."""

    slot: int
    question: Question


class Pack(NamedTuple):
    """Fill a packet with the first of its rows. Returns where it stops, and its bytes."""

    head: str
    connection: int
    header: Packet | Answer
    stop: int
    slot: int  # of an Answer
    mix: Matrix
    most_bytes: int


class SaveInputs(NamedTuple):
    """Store each in-link's planned stripes, so that a relay keeps its code across a restart."""

    inputs: dict[str, bytes]


Work = CopyWork | WriteRows | WriteAnswer | Respond | Pack | SaveInputs


class Task(NamedTuple):
    work: Work
    name: str = ""  # of the dataset
    tag: int = 0  # of the version
    workspace: int = 0

    @property
    def is_long(self) -> bool:
        return isinstance(self.work, CopyWork | Respond)


class Result(NamedTuple):
    task: Task
    value: Any  # or the exception that the work raised


class Open(NamedTuple):
    """Later tasks may name this workspace."""

    workspace: int
    manifest: Manifest
    basis: Matrix
    code: Code


class Forget(NamedTuple):
    """No later task names this slot."""

    workspace: int
    slot: int


class Close(NamedTuple):
    """No later task names this workspace. Those under way still finish."""

    workspace: int


class Send(NamedTuple):
    peer: str
    data: bytes
    is_packet: bool  # call Delivery.sent once it has left


class Note(NamedTuple):
    """One line for the log."""

    text: str
    is_warning: bool = False


class Conclusion(NamedTuple):
    """The publisher who holds this ticket has waited long enough."""

    ticket: int
    outcome: Outcome


Effect = Task | Open | Forget | Close | Send | Note | Conclusion
