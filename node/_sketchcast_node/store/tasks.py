"""Carrying out the delivery machine's effects on the disk."""

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from blake3 import blake3

from _sketchcast_node.alignment.dialogue import BadAnswerError, BadQuestionError
from _sketchcast_node.coding.forms import stripe_lanes
from _sketchcast_node.delivery import effects as do
from _sketchcast_node.delivery.ports import Workspace
from _sketchcast_node.protocol.messages import Answer, Packet, encode
from _sketchcast_node.store.answers import Answers
from _sketchcast_node.store.payloads import Payload, Payloads
from _sketchcast_node.store.shelf import DiskShelf

_MOST_READ_BYTES = 4 << 20  # of the frame, for one packet of a few stripes


@dataclass
class _Opened:
    terms: do.Open
    answers: Answers
    workspace: Workspace | None = None  # made for the first task that needs it
    # A slot is freed only once the tasks that were started for it have ended.
    users: Counter[int] = field(default_factory=Counter)
    forgotten: set[int] = field(default_factory=set)


class Runner:
    """Only the functions that `begin` returns may block, or run on another thread."""

    def __init__(self, shelf: DiskShelf, save_inputs: Callable[[dict[str, bytes]], None]) -> None:
        self._shelf, self._save_inputs = shelf, save_inputs
        self._opened: dict[int, _Opened] = {}
        self._payloads = Payloads()

    def apply(self, effect: do.Open | do.Forget | do.Close) -> None:
        match effect:
            case do.Open():
                answers = Answers(self._shelf.scratch, len(effect.basis), effect.code.g)
                self._opened[effect.workspace] = _Opened(effect, answers)
            case do.Forget():
                self._opened[effect.workspace].forgotten.add(effect.slot)
                _free(self._opened[effect.workspace], effect.slot)
            case do.Close():
                del self._opened[effect.workspace]
                self._payloads.close(effect.workspace)

    def begin(self, task: do.Task) -> Callable[[], do.Result]:
        """Pass what the function returns to `end`."""
        return partial(_result, task, self._bind(task))

    def do_at_once(self, task: do.Task) -> do.Result | None:
        """Instead of `begin`, for a task that needs no disk and is not worth a thread."""
        work = task.work
        if not isinstance(work, do.WriteAnswer | do.Pack):
            return None
        opened = self._opened[task.workspace]
        if isinstance(work, do.Pack) and (made := self._payloads.get(_key(task, work), work.stop)):
            opened.users[work.slot] += 1
            return do.Result(task, _packet(work, made))
        answer = work.header if isinstance(work, do.Pack) else work
        if not isinstance(answer, Packet) and opened.answers.is_in_memory(work.slot, answer.size):
            return self.begin(task)()
        return None

    def end(self, result: do.Result) -> None:
        work, opened = result.task.work, self._opened.get(result.task.workspace)
        if opened is None:  # a packet may have been made since it was closed
            self._payloads.close(result.task.workspace)
        elif isinstance(work, do.WriteAnswer | do.Pack):
            opened.users[work.slot] -= 1
            _free(opened, work.slot)

    def _bind(self, task: do.Task) -> Callable[[], Any]:
        work, shelf = task.work, self._shelf
        match work:
            case do.SaveInputs():
                return partial(self._save_inputs, work.inputs)
            case do.Install():
                return partial(shelf.install_upload, work.upload, work.manifest)
            case do.Relabel():
                return partial(shelf.relabel, work.manifest)
            case do.Discard():
                return partial(shelf.discard, task.name)
        opened = self._opened[task.workspace]
        if isinstance(work, do.WriteAnswer | do.Pack):
            opened.users[work.slot] += 1
        if isinstance(work, do.WriteAnswer):
            start, _, pieces = work.batch
            return partial(opened.answers.write, work.slot, work.size, start, pieces, work.mix)
        if isinstance(work, do.Pack) and isinstance(work.header, Answer):
            return partial(self._pack, task, work, partial(_read_answer, opened.answers, work))
        if opened.workspace is None:
            _, manifest, basis, code = opened.terms
            opened.workspace = shelf.workspace(manifest, basis, code)
        if isinstance(work, do.Pack) and isinstance(work.header, Packet):
            read = partial(_read_rows, opened.workspace, opened.terms.code.g, work, work.header)
            return partial(self._pack, task, work, read)
        return partial(_work, opened.workspace, opened.answers, work)

    def _pack(self, task: do.Task, pack: do.Pack, read: Callable[[], Payload]) -> tuple[int, bytes]:
        if (payload := self._payloads.get(key := _key(task, pack), pack.stop)) is None:
            self._payloads.keep(key, payload := read())
        return _packet(pack, payload)


def _free(opened: _Opened, slot: int) -> None:
    if not opened.users[slot]:
        opened.users.pop(slot, None)
        if slot in opened.forgotten:
            opened.forgotten.remove(slot)
            opened.answers.forget(slot)


def _result(task: do.Task, run: Callable[[], Any]) -> do.Result:
    try:
        return do.Result(task, run())
    except Exception as error:
        # Without the frames, which would keep staged files open.
        return do.Result(task, error.with_traceback(None))


def _work(workspace: Workspace, answers: Answers, work: do.Work) -> Any:
    match work:
        case do.Inspect():
            return workspace.inspect()
        case do.Ask():
            return _ask(workspace, answers, work)
        case do.Prepare():
            return workspace.prepare()
        case do.Decode():
            return workspace.decode(work.segment, work.have)
        case do.Derive():
            return workspace.derive(work.part, work.rows)
        case do.Commit():
            return workspace.commit()
        case do.WriteRows():
            return workspace.write(work.part, work.batch.start, work.batch.pieces, work.mix)
        case do.Respond():
            return _respond(workspace, answers, work)
    raise AssertionError(work)


def _ask(workspace: Workspace, answers: Answers, ask: do.Ask) -> Any:
    given = {question: answers.get(slot) for question, slot in ask.answers.items()}
    if not all(given.values()):
        raise BadAnswerError("a holder of the version did not understand a question")
    return workspace.ask(
        given, attempt=ask.attempt, uses_copy=ask.uses_copy, may_sketch=ask.may_sketch
    )


def _respond(workspace: Workspace, answers: Answers, respond: do.Respond) -> tuple[int, int]:
    """A bad question gets an empty answer, so that it troubles only whoever asked it."""
    try:
        answer = workspace.answer(respond.question)
    except BadQuestionError:
        return 0, 0
    if not 0 < len(answer) <= respond.question.most:
        return 0, 0
    answers.put(respond.slot, answer)
    return len(answer), int.from_bytes(blake3(answer).digest(4))


def _key(task: do.Task, pack: do.Pack) -> tuple[int, Hashable]:
    """All that a packet's payload depends on, but for how far it may go."""
    header = pack.header
    what = (header.form, header.segment) if isinstance(header, Packet) else pack.slot
    return task.workspace, (what, header.start, pack.most_bytes, pack.mix.tobytes())


def _packet(pack: do.Pack, payload: Payload) -> tuple[int, bytes]:
    header = pack.header._replace(payload=payload.data)
    if isinstance(header, Packet):
        header = header._replace(stop=payload.stop)
    return payload.stop, encode(header)


def _stop(pack: do.Pack, most_rows: int) -> int:
    """Packets end at the same rows for all neighbours, wherever each began."""
    rows = max(1, most_rows)
    return min(pack.stop, (pack.header.start // rows + 1) * rows)


def _read_rows(workspace: Workspace, g: int, pack: do.Pack, header: Packet) -> Payload:
    part, start = (header.form, header.segment), header.start
    if workspace.is_hole(part, start, pack.stop):
        return Payload(pack.stop, b"")
    stripe_bytes = 2 * stripe_lanes(header.form, g)
    count = min(
        pack.most_bytes // (len(pack.mix) * stripe_bytes), _MOST_READ_BYTES // (g * stripe_bytes)
    )
    stop = _stop(pack, count)
    rows = workspace.read(part, start, stop, pack.mix)
    return Payload(stop, b"" if rows is None else rows.data)


def _read_answer(answers: Answers, pack: do.Pack) -> Payload:
    start = pack.header.start
    stop = _stop(pack, pack.most_bytes // (2 * len(pack.mix)))
    if stop == start:
        return Payload(stop, b"")
    return Payload(stop, answers.read(pack.slot, start, stop, pack.mix).data)
