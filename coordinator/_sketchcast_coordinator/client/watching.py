"""Publishing a file or folder whenever it changes."""

import time
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any, NoReturn

from _sketchcast_coordinator.client.api import RefusedError, UnreachableError
from _sketchcast_coordinator.client.publishing import Publisher, partial_answer
from _sketchcast_node.capture.subject import Captured, Subject
from _sketchcast_node.errors import SketchcastError, describe

_QUIET_SECONDS = 0.25  # a change is sent once no other has followed it for this long
# A database or a log may never be quiet, so after this long it is read all the same.
_OVERDUE_SECONDS = 1.0
_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 2.0, 30.0
# The statuses that no retry cures: a wrong token or address, or a daemon that is too old.
_LASTING = (401, 403, 404, 405)


def watch(publisher: Publisher, published: Callable[[Any], None]) -> NoReturn:
    """Publish now and after every change. Only a fault that cannot pass ends this."""
    with closing(publisher.subject(is_watched=True)) as subject:
        watcher = _Watcher(publisher, subject)
        while True:
            if answer := watcher.next_answer():
                published(answer)


class _Watcher:
    def __init__(self, publisher: Publisher, subject: Subject) -> None:
        self._publisher, self._subject = publisher, subject
        # The subject's state just before it was last read. None forces another reading.
        self._state: object = None
        self._sent: object = None  # the identity of the version that the source has from us
        self._offered: object = None  # that of the version last read, whether or not it arrived
        self._complaint = ""
        self._pause = _RETRY_SECONDS

    def next_answer(self) -> Any | None:
        try:
            self._state = self._await_change()
            answer = self._publisher.send(self._subject.capture, self._is_new, self._is_outdated)
            self._complaint = ""
        except (SketchcastError, OSError) as error:
            status = error.status if isinstance(error, RefusedError) else 0
            if status in _LASTING:
                raise
            self._complain(describe(error))
            answer = partial_answer(error)
            if not answer and status != 504:  # with 504 the source has it, and goes on offering it
                self._recover(error)
                return None
        self._sent, self._pause = self._offered, _RETRY_SECONDS
        return answer

    def _await_change(self) -> object:
        state, changed_at = self._subject.state(), time.monotonic()
        while True:
            time.sleep(_QUIET_SECONDS)
            last, state = state, self._subject.state()
            if state is None:
                if last is None and time.monotonic() > changed_at + _OVERDUE_SECONDS:
                    self._complain(f"there is no {self._publisher.path}; waiting for it")
            elif state == self._state:
                if self._subject.is_audit_due():
                    return state
                changed_at = time.monotonic()
            elif state == last or time.monotonic() > changed_at + _OVERDUE_SECONDS:
                return state

    def _is_new(self, version: Captured) -> bool:
        self._offered = version.identity
        if version.identity == self._sent:
            return False
        # After a failed upload, the source may hold either version. An empty folder is the
        # exception: it is refused before anything is sent.
        if not version.has_no_files:
            self._sent = None
        return True

    def _is_outdated(self) -> bool:
        """Whether there is something newer to send than the version that is on its way."""
        with suppress(SketchcastError, OSError):
            if self._subject.state() not in (self._state, None):
                return True
            if self._subject.is_audit_due():
                with self._subject.capture() as version:
                    if version.identity != self._offered:
                        self._state = None
        return self._state is None

    def _recover(self, error: Exception) -> None:
        """Wait until another try makes sense, since each may read a large file."""
        if isinstance(error, UnreachableError):
            time.sleep(_RETRY_SECONDS)
            while not self._is_reachable():
                time.sleep(_RETRY_SECONDS)
        else:
            until = time.monotonic() + self._pause
            self._pause = min(2 * self._pause, _LONGEST_RETRY_SECONDS)
            time.sleep(_RETRY_SECONDS / 2)
            with suppress(OSError):
                while time.monotonic() < until and self._subject.state() == self._state:
                    time.sleep(_QUIET_SECONDS)
        self._state = None

    def _is_reachable(self) -> bool:
        try:
            self._publisher.api.request("GET", "/healthz")
        except SketchcastError as error:
            return not isinstance(error, UnreachableError)
        return True

    def _complain(self, text: str) -> None:
        if text != self._complaint:
            self._complaint = text
            self._publisher.warn(text)
