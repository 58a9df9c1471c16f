"""How a version travels from the publisher to the source. Imports nothing heavy at first.

A small file goes by a plain PUT. Of anything else the source asks for what its own copy lacks,
unless it finds that a plain PUT is quicker.
"""

import gc
import ipaddress
import itertools
import mmap
import os
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict, dataclass
from functools import cache
from threading import Lock
from typing import Any, Literal
from urllib.parse import quote, urlencode

from _sketchcast_coordinator.client.answering import answer_all, read_round
from _sketchcast_coordinator.client.api import CHANGED, Api, Connection, RefusedError
from _sketchcast_node.alignment.dialogue import Answerer, Question
from _sketchcast_node.alignment.plain import PlainAnswerer
from _sketchcast_node.disk.reading import PIECE_BYTES, extents
from _sketchcast_node.errors import SketchcastError, describe
from _sketchcast_node.web import rounds, sparse
from _sketchcast_node.web.rounds import Round, Stage

# A source that is still starting takes no upload. It gives up itself before this.
_SILENCE_SECONDS = 150
# Up to here a dialogue's imports and round trips cost more than the bytes that it saves.
_SMALL_BYTES = 64 << 10
_SMALL_ON_LOOPBACK_BYTES = 1 << 20


@dataclass(frozen=True)
class Submission:
    """A version to publish. A file is the first `size` bytes of `fd`; a folder has an answerer."""

    name: str
    size: int
    digest: bytes
    kind: Literal["file", "folder"] = "file"
    mode: int | None = None
    fd: int | None = None
    answerer: Answerer | None = None
    release: Callable[[], object] = lambda: None  # called once no more bytes are needed


@dataclass(frozen=True)
class Options:
    budget: str = "auto"
    timeout: float = 30
    wait: str = "all"


def upload(
    api: Api,
    submission: Submission,
    options: Options,
    sent: Callable[[int], None],
    keep_waiting: Callable[[], bool],
) -> Any | None:
    """The source's answer, or None if `keep_waiting` says no while the terminals are served.

    Raises RefusedError with the status CHANGED if the bytes turn out not to have the digest.
    `sent` is told how many bytes have gone, and the answer's `uploaded` is their total.
    """
    with api.connect(_SILENCE_SECONDS) as connection:
        hop = _Hop(api, connection, submission, options, sent, keep_waiting)
        try:
            answer = hop.publish()
        except RefusedError as error:
            if "version" in error.answer:  # the source has it, though some terminal does not
                error.answer["uploaded"] = connection.sent
            raise
        return answer and answer | {"uploaded": connection.sent}


def remove(api: Api, name: str, options: Options, keep_waiting: Callable[[], bool]) -> Any | None:
    query = {"timeout": options.timeout, "wait": options.wait}
    with api.connect(_SILENCE_SECONDS) as connection:
        connection.send("DELETE", _path("/v1/files", name, query))
        try:
            return connection.read_json() if connection.wait(keep_waiting) else None
        except RefusedError as error:
            if _lacks_route(error):
                raise _too_old(api, "removal") from error
            raise


class _Hop:
    """One version on its way to the source."""

    def __init__(
        self,
        api: Api,
        connection: Connection,
        submission: Submission,
        options: Options,
        sent: Callable[[int], None],
        keep_waiting: Callable[[], bool],
    ) -> None:
        self._api, self._connection, self._submission = api, connection, submission
        self._sent, self._keep_waiting = sent, keep_waiting
        self._is_near = _is_loopback(api.host)
        self._query = asdict(options) | {"digest": submission.digest.hex()}
        if options.wait == "all":  # the default, which release 1.0 would refuse by name
            del self._query["wait"]
        if submission.mode is not None:
            self._query["mode"] = f"{submission.mode & 0o777:03o}"

    def publish(self) -> Any | None:
        small = _SMALL_ON_LOOPBACK_BYTES if self._is_near else _SMALL_BYTES
        if self._submission.kind == "file" and self._submission.size <= small:
            return self._publish_small()
        try:
            first = self._open()
        except RefusedError as error:
            is_proxys = error.status in (403, 404, 405) and not error.answer
            if _lacks_route(error):
                self._do_as_release_1()
            elif (
                not is_proxys or self._submission.kind == "folder"
            ):  # it may pass only public routes
                raise
            first = Round(Stage.PLAIN)
        if first.stage == Stage.PLAIN:
            self._put(*self._sparse_body())
        else:
            self._converse(first)
        self._submission.release()
        return self._outcome()

    def _publish_small(self) -> Any | None:
        pieces, length = self._sparse_body()
        body = [b"".join(pieces)]
        self._submission.release()
        try:
            self._put(body, length)
            return self._outcome()
        except RefusedError as error:
            if not str(error).startswith("unknown parameter"):
                raise
        self._do_as_release_1()
        self._put(body, length)
        return self._outcome()

    def _do_as_release_1(self) -> None:
        if self._submission.kind == "folder":
            raise _too_old(self._api, "folders")
        if "wait" in self._query:
            raise _too_old(self._api, "--wait")
        self._query.pop("mode", None)

    def _outcome(self) -> Any | None:
        return self._connection.read_json() if self._connection.wait(self._keep_waiting) else None

    def _put(self, pieces: Iterable[bytes], length: int) -> None:
        path = _path("/v1/files", self._submission.name, self._query)
        self._connection.send("PUT", path, pieces, length, sparse.MEDIA_TYPE)

    def _sparse_body(self) -> tuple[Iterator[bytes], int]:
        fd, size = self._submission.fd, self._submission.size
        assert fd is not None
        spans = [*extents(fd, size), (size, size)]

        def pieces() -> Iterator[bytes]:
            for start, stop in spans:
                yield sparse.EXTENT.pack(start, stop - start)
                for offset in range(start, stop, PIECE_BYTES):
                    # Not sendfile: the socket would still refer to a database's pages after its
                    # lock is released, and so deliver the next writer's changes.
                    count = min(PIECE_BYTES, stop - offset)
                    if len(piece := os.pread(fd, count, offset)) < count:
                        raise _shrank()
                    yield piece
                    self._sent(offset + count)

        return pieces(), sum(sparse.EXTENT.size + stop - start for start, stop in spans)

    def _open(self) -> Round:
        submission = self._submission
        query = self._query | {
            "kind": submission.kind,
            "size": submission.size,
            "near": int(self._is_near),
        }
        while True:  # the source waits a few seconds for room before it says that it is busy
            self._connection.send("POST", _path(rounds.ROUTE, submission.name, query))
            if (first := read_round(self._connection)).stage != Stage.BUSY:
                return first

    def _converse(self, first: Round) -> None:
        submission = self._submission
        path = f"{rounds.ROUTE}/{quote(submission.name, safe='')}/{first.upload.hex()}"
        waits = itertools.count(1)

        def sent(count: int) -> None:
            self._sent(min(count, submission.size))

        def is_alive() -> bool:
            """Raises UnreachableError if the daemon has stopped answering."""
            if next(waits) % 20 == 0:
                with suppress(RefusedError):
                    self._api.request("GET", "/healthz")
            return True

        try:
            with ExitStack() as stack:
                answerer = submission.answerer or stack.enter_context(
                    closing(_MappedFile(submission, is_near=self._is_near))
                )
                answer_all(self._connection, path, first, answerer, sent, is_alive)
        except BaseException:
            with suppress(SketchcastError):  # the source would drop it too, but only in a while
                self._api.request("DELETE", path, timeout=2)
            raise
        self._connection.send("PUT", path)


class _MappedFile:
    """Answers about a file, which may shrink meanwhile. It is mapped at the first question."""

    def __init__(self, submission: Submission, *, is_near: bool) -> None:
        assert submission.fd is not None
        self._fd, self._size, self._is_near = submission.fd, submission.size, is_near
        self._answerer: Answerer | None = None
        self._mapping: Callable[[], mmap.mmap | None] = lambda: None  # a weak reference
        self._lock = Lock()

    def answer(self, question: Question) -> bytes:
        try:
            with self._lock:
                answerer = self._answerer = self._answerer or self._map()
            return answerer.answer(question)
        except (OSError, ValueError) as error:
            if os.pread(self._fd, 1, self._size - 1) == b"":
                raise _shrank() from error
            raise SketchcastError(f"cannot read what is published: {describe(error)}") from error

    def close(self) -> None:
        """A mapping that lingered would keep a database's temporary copy on the disk."""
        self._answerer = None
        if self._mapping():
            gc.collect()

    def _map(self) -> Answerer:
        mapping = mmap.mmap(self._fd, self._size, access=mmap.ACCESS_READ)
        self._mapping = weakref.ref(mapping)
        filled = list(extents(self._fd, self._size))

        @cache
        def full() -> Answerer:
            from _sketchcast_node.alignment.answers import FileAnswerer  # loads numpy

            return FileAnswerer(mapping, filled)

        is_solid = filled == [(0, self._size)]
        return PlainAnswerer(mapping, full) if self._is_near and is_solid else full()


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def _path(route: str, name: str, query: Mapping[str, Any]) -> str:
    return f"{route}/{quote(name, safe='')}?{urlencode(query)}"


def _lacks_route(error: RefusedError) -> bool:
    return error.status in (404, 405) and "/openapi.json lists the routes" in str(error)


def _shrank() -> RefusedError:
    return RefusedError(CHANGED, "the file shrank while it was sent")


def _too_old(api: Api, feature: str) -> RefusedError:
    return RefusedError(405, f"the daemon at {api.url} is too old for {feature}; upgrade it")
