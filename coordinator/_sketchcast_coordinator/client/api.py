"""Requests to a daemon, with errors that name the cause."""

import http.client
import json
import os
import ssl
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from http import HTTPStatus
from pathlib import Path
from select import POLLIN, poll
from typing import Any, Self
from urllib.parse import urlsplit

from _sketchcast_node.errors import SketchcastError, describe
from _sketchcast_node.web.keepalive import keep_alive
from _sketchcast_node.web.tls import client_context

CHANGED = 412  # the status of an upload that is not what was hashed
_SILENCE_SECONDS = 20


class RefusedError(SketchcastError):
    """`answer` is the daemon's JSON. It is empty if the refusal came from anything else."""

    def __init__(self, status: int, message: str, answer: Mapping[str, Any] | None = None) -> None:
        super().__init__(message)
        self.status, self.answer = status, dict(answer or {})


class UnreachableError(SketchcastError):
    pass


class Api:
    """Without `tls`, an https URL is checked against SKETCHCAST_TLS_CA, or the system's CAs."""

    def __init__(self, url: str, token: str, tls: ssl.SSLContext | None = None) -> None:
        self.url = (url if "://" in url else f"http://{url}").partition("#")[0].rstrip("/")
        try:
            parts = urlsplit(self.url)
            self.host, port = parts.hostname or "", parts.port
        except ValueError:
            self.host = ""
        if not self.host or parts.scheme not in ("http", "https") or not url.isprintable():
            raise SketchcastError(f"{url!r} is not a URL such as http://127.0.0.1:8700")
        self._prefix, self._is_secure, self._tls = parts.path, parts.scheme == "https", tls
        self._port = port or (443 if self._is_secure else 80)
        self._headers = {"Authorization": f"Bearer {token}"}

    def request(
        self, method: str, path: str, body: bytes | None = None, timeout: float = _SILENCE_SECONDS
    ) -> Any:
        with self.connect(timeout) as connection:
            connection.send(method, path, [body] if body else (), len(body or b""))
            return connection.read_json()

    def connect(self, timeout: float = _SILENCE_SECONDS) -> "Connection":
        """`timeout` is the longest silence once connected."""
        patience = min(timeout, _SILENCE_SECONDS)
        link = http.client.HTTPConnection(self.host, self._port, patience)
        if self._is_secure:
            authority = os.environ.get("SKETCHCAST_TLS_CA")
            self._tls = self._tls or client_context(Path(authority) if authority else None)
            link = http.client.HTTPSConnection(
                self.host, self._port, timeout=patience, context=self._tls
            )
        return Connection(link, self.url, self._prefix, self._headers, timeout)


class Connection:
    """One request after another. Each is sent, and then its answer is read."""

    def __init__(
        self,
        link: http.client.HTTPConnection,
        url: str,
        prefix: str,
        headers: Mapping[str, str],
        timeout: float,
    ) -> None:
        self._link, self._url, self._prefix = link, url, prefix
        self._headers, self._timeout = headers, timeout
        self._is_cut_short = False  # the last request was, so no other can follow on its socket
        self._answer_has_begun = False
        self.sent = 0  # bytes of bodies

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._link.close()

    def send(
        self,
        method: str,
        path: str,
        pieces: Iterable[bytes] = (),
        length: int = 0,
        media_type: str | None = None,
    ) -> None:
        """`pieces` have `length` bytes in all. Sending ends early if the request is refused."""
        headers = {**self._headers, **({"Content-Length": str(length)} if length else {})}
        if media_type:
            headers["Content-Type"] = media_type
        if self._is_cut_short:
            self._link.close()
            self._is_cut_short = False
        with self._translated():
            self._link.request(method, self._prefix + path, headers=headers)
            keep_alive(self._link.sock).settimeout(self._timeout)
        self._answer_has_begun = False
        self._response = response = http.client.HTTPResponse(self._link.sock, method=method)
        # It was made ahead of time, so that `_is_answered` can look into its buffer.
        self._link.response_class = lambda *_, **__: response  # type: ignore[assignment]
        for piece in pieces:
            with self._translated():
                if self._is_answered(0) or not self._send_all(memoryview(piece)):
                    self._is_cut_short = True
                    self._link.sock.settimeout(min(self._timeout, _SILENCE_SECONDS))
                    return

    def wait(self, keep_waiting: Callable[[], bool]) -> bool:
        """Whether the answer came before `keep_waiting`, which is asked twice a second, said no."""
        while True:
            with self._translated():
                if self._is_answered(0.5):
                    return True
            if not keep_waiting():
                return False

    def read(self) -> bytes:
        """The body of the answer. Any status but 200 raises RefusedError."""
        with self._translated(), self._link.getresponse() as response:
            status, body = response.status, response.read()
        if status == HTTPStatus.OK:
            return body
        with suppress(ValueError, KeyError, TypeError):
            answer = json.loads(body)
            if isinstance(answer["error"], str):
                raise RefusedError(status, answer["error"], answer)
        raise RefusedError(status, _foreign_refusal(self._url, status))

    def read_json(self) -> Any:
        try:
            return json.loads(self.read())
        except ValueError as error:
            raise RefusedError(HTTPStatus.OK, _foreign_refusal(self._url, 200)) from error

    def _send_all(self, view: memoryview) -> bool:
        """False if the other end has closed. It may have answered first, and that says more."""
        try:
            while view:  # `sendall` would put the timeout on the whole piece
                count = self._link.sock.send(view)
                view, self.sent = view[count:], self.sent + count
        except (ConnectionError, ssl.SSLError):
            return False
        return True

    def _is_answered(self, seconds: float) -> bool:
        if self._answer_has_begun:
            return True
        socket, poller = self._link.sock, poll()
        poller.register(socket, POLLIN)
        if not poller.poll(1000 * seconds):
            return False
        socket.settimeout(0)
        try:
            self._response.fp.peek(1)
        except ssl.SSLWantReadError:  # only TLS's own records have come
            return False
        finally:
            socket.settimeout(self._timeout)
        self._answer_has_begun = True
        return True

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except (OSError, http.client.HTTPException) as error:
            remedy = "check --url, and that the daemon is running"
            if "CERTIFICATE" in str(error):
                remedy = "set SKETCHCAST_TLS_CA to the certificate that signed the daemon's"
            elif "WRONG_VERSION_NUMBER" in str(error):
                remedy = "it does not speak TLS, so try http://"
            raise UnreachableError(
                f"no answer from {self._url}: {describe(error)}; {remedy}"
            ) from error


def _foreign_refusal(url: str, status: int) -> str:
    answers = f"{url} answers {status} {http.client.responses.get(status, '')}".rstrip()
    if status == HTTPStatus.REQUEST_ENTITY_TOO_LARGE:
        return f"{answers}: a proxy limits the size of uploads; raise its limit"
    if status in (502, 503, 504):
        return f"{answers}: a proxy cannot reach the daemon, or gave up waiting for it"
    if status in (401, 403, 407, 429):
        return f"{answers}: a proxy refuses the request; it must pass Authorization on"
    if 300 <= status < 400:
        return f"{answers}: set --url to where it redirects, which may be https://"
    return f"{url} does not answer as sketchcast does (status {status}); check --url"
