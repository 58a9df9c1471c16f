"""Requests to a daemon, with errors that name the cause."""

import http.client
import json
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from select import select
from socket import SHUT_RDWR
from typing import Any
from urllib.parse import urlsplit

from _sketchcast_node.capture.snapshot import Snapshot
from _sketchcast_node.disk.reading import PIECE_BYTES, extents
from _sketchcast_node.errors import SketchcastError, describe
from _sketchcast_node.web import sparse
from _sketchcast_node.web.tls import client_context

CHANGED = 412  # the status of an upload that is not what was hashed
_SILENCE_SECONDS = 20
# A source that is still planning takes no upload. It gives up itself before this.
_UPLOAD_SILENCE_SECONDS = 150


class RefusedError(SketchcastError):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class UnreachableError(SketchcastError):
    pass


class Api:
    def __init__(self, url: str, token: str) -> None:
        self.url = (url if "://" in url else f"http://{url}").partition("#")[0].rstrip("/")
        try:
            parts = urlsplit(self.url)
            self._host, self._port = parts.hostname or "", parts.port
        except ValueError:
            self._host = ""
        if not self._host or parts.scheme not in ("http", "https") or not url.isprintable():
            raise SketchcastError(f"{url!r} is not a URL such as http://127.0.0.1:8700")
        self._prefix, self._tls = parts.path, parts.scheme == "https"
        self._headers = {"Authorization": f"Bearer {token}"}

    def request(
        self, method: str, path: str, body: bytes | None = None, timeout: float = _SILENCE_SECONDS
    ) -> Any:
        with self._connection(timeout) as connection:
            connection.request(method, self._prefix + path, body, self._headers)
            return self._answer(connection)

    def upload(
        self,
        path: str,
        snapshot: Snapshot,
        sent: Callable[[int], None],
        keep_waiting: Callable[[], bool],
    ) -> Any | None:
        """PUT a file, then call `keep_waiting` until the answer comes. None if it says no."""
        with self._connection(_SILENCE_SECONDS) as connection:
            connection.connect()
            socket = connection.sock
            with suppress(ConnectionError):  # a refusal may end the upload; its answer follows
                self._send(connection, path, snapshot, sent)
            snapshot.release()
            socket.settimeout(None)  # a delivery takes as long as it takes
            with ThreadPoolExecutor(1) as pool:
                answer = pool.submit(self._answer, connection)
                try:
                    while not wait([answer], 0.5).done:
                        if not keep_waiting():
                            return None
                finally:
                    with suppress(OSError):
                        socket.shutdown(SHUT_RDWR)  # ends the thread's wait
                return answer.result()

    def _send(
        self,
        connection: http.client.HTTPConnection,
        path: str,
        snapshot: Snapshot,
        sent: Callable[[int], None],
    ) -> None:
        spans = [*extents(snapshot.fd, snapshot.size), (snapshot.size, snapshot.size)]
        length = sum(sparse.EXTENT.size + stop - start for start, stop in spans)
        headers = {"Content-Length": str(length), "Content-Type": sparse.MEDIA_TYPE}
        connection.putrequest("PUT", self._prefix + path)
        for key, value in (self._headers | headers).items():
            connection.putheader(key, value)
        connection.endheaders()
        socket = connection.sock
        socket.settimeout(_UPLOAD_SILENCE_SECONDS)
        for start, stop in spans:
            socket.sendall(sparse.EXTENT.pack(start, stop - start))
            for offset in range(start, stop, PIECE_BYTES):
                if not self._tls and select([socket], [], [], 0)[0]:
                    return  # refused. With TLS, that shows only as a broken connection
                # Not sendfile: the socket would still refer to a database's pages after its
                # lock is released, and so deliver the next writer's changes.
                count = min(PIECE_BYTES, stop - offset)
                if len(piece := os.pread(snapshot.fd, count, offset)) < count:
                    raise RefusedError(CHANGED, "the file shrank while it was sent")
                socket.sendall(piece)
                sent(offset + count)

    @contextmanager
    def _connection(self, timeout: float) -> Iterator[http.client.HTTPConnection]:
        connection = http.client.HTTPConnection(self._host, self._port, timeout)
        if self._tls:
            authority = os.environ.get("SKETCHCAST_TLS_CA")
            context = client_context(Path(authority) if authority else None)
            connection = http.client.HTTPSConnection(
                self._host, self._port, timeout=timeout, context=context
            )
        try:
            with closing(connection):
                yield connection
        except (OSError, http.client.HTTPException) as error:
            remedy = "check --url, and that the daemon is running"
            if "CERTIFICATE" in str(error):
                remedy = "set SKETCHCAST_TLS_CA to the certificate that signed the daemon's"
            raise UnreachableError(
                f"no answer from {self.url}: {describe(error)}; {remedy}"
            ) from error

    def _answer(self, connection: http.client.HTTPConnection) -> Any:
        response = connection.getresponse()
        try:
            answer = json.loads(response.read())
            if response.status == 200:
                return answer
            message = answer["error"]
        except (ValueError, KeyError, TypeError):
            message = f"{self.url} does not answer as sketchcast does; check --url"
        raise RefusedError(response.status, message)
