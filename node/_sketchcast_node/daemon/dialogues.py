"""The source's end of uploads by dialogue. `web/rounds.py` describes the requests."""

import asyncio
import gc
import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count

from aiohttp import web

from _sketchcast_node.alignment.dialogue import MAX_ANSWER_BYTES, BadAnswerError, Question, Verdict
from _sketchcast_node.alignment.file import LOOPBACK_RATE
from _sketchcast_node.daemon.node import Node
from _sketchcast_node.daemon.orders import QUERY, check_size, read_order
from _sketchcast_node.daemon.publishing import Accepted, Version, accept, publish
from _sketchcast_node.schema import Kind
from _sketchcast_node.store.kinds import Incoming
from _sketchcast_node.web import rounds
from _sketchcast_node.web.api import HttpError
from _sketchcast_node.web.body import Body
from _sketchcast_node.web.rounds import Round, Stage

MOST_UPLOADS = 8  # others wait for their turn
_ROUND_SECONDS = 5.0  # a request is answered after this long, even if there is nothing to say
_BACKLOG_BYTES = 8 << 20  # of answers that wait to be worked in; more are not read meanwhile
_ATTEMPTS = 2  # a false match of hashes is mended by the second; a file that changed is not
_SLOWEST_RATE = 4000  # at which a round's questions may still be on their way to the publisher
_OPENING = QUERY | dict.fromkeys(("kind", "size", "near"), "")


class Dialogues:
    """The open uploads, and the handlers of their routes."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._uploads: dict[str, _Upload] = {}
        self._room = asyncio.Semaphore(MOST_UPLOADS)
        self._sweep: asyncio.TimerHandle | None = None

    async def open(self, request: web.Request) -> web.Response:
        order = read_order(request, _OPENING)
        kind, size, digest = _read_offer(request)
        is_near = request.query.get("near") == "1"
        accepted = await accept(self._node, order, kind)
        shelf = accepted.shelf
        if kind == "file" and is_near and not shelf.has_copy(order.name):
            return _reply(Round(Stage.PLAIN))  # there is nothing to match, and no link to spare
        try:
            async with asyncio.timeout(_ROUND_SECONDS):
                await self._room.acquire()
        except TimeoutError:
            return _reply(Round(Stage.BUSY))

        def start() -> Incoming:
            return shelf.receive(order.name, kind, size, digest, LOOPBACK_RATE * is_near)

        upload = _Upload(accepted, Version(kind, size, digest), start, self._forget)
        self._uploads[upload.key.hex()] = upload
        with upload.attended():
            return _reply(await upload.next_round())

    async def take_answers(self, request: web.Request) -> web.Response:
        upload = self._find(request)
        with upload.attended():
            await upload.take(Body(request, upload.accepted.order.timeout))
            return _reply(await upload.next_round())

    async def publish(self, request: web.Request) -> web.Response:
        return await publish(self._node, *self._find(request).hand_over())

    async def abandon(self, request: web.Request) -> web.Response:
        self._find(request).close()
        return web.json_response({})

    def _find(self, request: web.Request) -> "_Upload":
        upload = self._uploads.get(request.match_info["upload"])
        if upload is None or upload.is_closed:
            raise HttpError(
                410, "the source has restarted, or gave up waiting for this upload; publish again"
            )
        return upload

    def _forget(self, upload: "_Upload", has_failed: bool) -> None:
        del self._uploads[upload.key.hex()]
        self._room.release()
        if has_failed and self._sweep is None:
            self._sweep = asyncio.get_running_loop().call_later(0.5, self._collect)

    def _collect(self) -> None:
        """A dialogue that was left half-way refers to itself, and so keeps its draft on disk."""
        self._sweep = None
        gc.collect()


class _Upload:
    """One version being built. A task works the answers in while requests bring the next."""

    def __init__(
        self,
        accepted: Accepted,
        version: Version,
        start: Callable[[], Incoming],
        ended: Callable[["_Upload", bool], None],
    ) -> None:
        self.accepted, self._version, self._ended = accepted, version, ended
        self.key, self.is_closed = secrets.token_bytes(16), False
        self._numbers = count()
        # An open question is in one of these, from when it is asked until it is worked in.
        self._unsent: dict[int, Question] = {}
        self._unanswered: dict[int, Question] = {}
        self._answers: dict[Question, bytes] = {}
        self._changed = asyncio.Event()
        self._patience = accepted.order.timeout
        self._expiry: asyncio.TimerHandle | None = None
        self._building = asyncio.create_task(self._build(start))
        self._building.add_done_callback(lambda _: self._wake())

    @contextmanager
    def attended(self) -> Iterator[None]:
        """Around each request. The upload ends if one fails, or if the next does not come."""
        if self._expiry:
            self._expiry.cancel()
        try:
            yield
        except BaseException:
            self.close()
            raise
        self._expiry = asyncio.get_running_loop().call_later(self._patience, self.close)

    async def take(self, body: Body) -> None:
        while head := b"".join(await body.read(rounds.ANSWER.size)):
            number, length = rounds.ANSWER.unpack(head.ljust(rounds.ANSWER.size, b"\0"))
            if not 0 < length <= MAX_ANSWER_BYTES:
                raise HttpError(400, "an answer is empty, or longer than any may be")
            await self._until(lambda: sum(map(len, self._answers.values())) < _BACKLOG_BYTES)
            answer = b"".join(await body.exactly(length))
            if question := self._unanswered.pop(number, None):  # or else it was withdrawn
                self._answers[question] = answer
                self._wake()

    async def next_round(self) -> Round:
        """Waits a while if the publisher would have nothing to do."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_ROUND_SECONDS):
                await self._until(lambda: bool(self._unsent or self._unanswered))
        if self._building.done():
            self._building.result()
            return Round(Stage.COMPLETE, self.key)
        questions, self._unsent = self._unsent, {}
        self._unanswered |= questions
        size = sum(len(question.text) for question in questions.values())
        self._patience = self.accepted.order.timeout + size / _SLOWEST_RATE
        return Round(Stage.ASKING, self.key, tuple(questions.items()))

    def hand_over(self) -> tuple[Accepted, Version]:
        if not self._building.done():
            raise HttpError(409, "the upload is not complete")
        try:
            return self.accepted, self._building.result()
        finally:
            self.close()

    def close(self) -> None:
        """What was built vanishes with the last reference to it, unless it was handed over."""
        if self.is_closed:
            return
        self.is_closed = True
        if self._expiry:
            self._expiry.cancel()
        self._wake()
        self._building.add_done_callback(self._end)  # a thread cannot be stopped, so wait for it

    def _end(self, building: "asyncio.Task[Version]") -> None:
        self._ended(self, building.exception() is not None)

    async def _build(self, start: Callable[[], Incoming]) -> Version:
        incoming = await asyncio.to_thread(start)
        for attempt in range(_ATTEMPTS):
            if attempt:
                await asyncio.to_thread(incoming.retry)
            with suppress(BadAnswerError):  # answers from two states of a file may not fit together
                await self._converse(incoming)
                if await asyncio.to_thread(incoming.finish):
                    return self._version._replace(upload=incoming, compresses=incoming.compresses)
        raise HttpError(412, "the upload has another digest than was given; did the file change?")

    async def _converse(self, incoming: Incoming) -> None:
        answers: dict[Question, bytes] = {}
        try:
            while not isinstance(asked := await asyncio.to_thread(incoming.ask, answers), Verdict):
                self._keep_open(asked)
                if not answers:
                    await asyncio.to_thread(incoming.read_ahead)
                await self._until(lambda: bool(self._answers))
                answers, self._answers = self._answers, {}
                self._wake()
        finally:
            self._keep_open(())

    def _keep_open(self, asked: Sequence[Question]) -> None:
        """Make these the open questions."""
        wanted = set(asked)
        self._unsent = {n: q for n, q in self._unsent.items() if q in wanted}
        self._unanswered = {n: q for n, q in self._unanswered.items() if q in wanted}
        self._answers = {q: answer for q, answer in self._answers.items() if q in wanted}
        known = {*self._unsent.values(), *self._unanswered.values(), *self._answers}
        self._unsent |= {next(self._numbers): q for q in dict.fromkeys(asked) if q not in known}
        self._wake()

    def _wake(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    async def _until(self, condition: Callable[[], bool]) -> None:
        """Also returns once the building has ended."""
        while not (self.is_closed or condition() or self._building.done()):
            await self._changed.wait()
        if self.is_closed:
            raise HttpError(410, "the upload was abandoned")


def _read_offer(request: web.Request) -> tuple[Kind, int, bytes]:
    query = request.query
    with suppress(KeyError, ValueError):
        size, digest = int(query["size"]), bytes.fromhex(query["digest"])
        if size >= 0 and len(digest) == 32 and query["kind"] in ("file", "folder"):
            check_size(size)
            return "file" if query["kind"] == "file" else "folder", size, digest
    raise HttpError(400, "an upload needs a kind, a size and a digest")


def _reply(round_: Round) -> web.Response:
    return web.Response(body=round_.pack(), content_type=rounds.MEDIA_TYPE)
