"""Publishing one version of a file, a folder or a stream, and removing a name."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from _sketchcast_coordinator.client import uploading
from _sketchcast_coordinator.client.api import CHANGED, Api, RefusedError, UnreachableError
from _sketchcast_coordinator.client.display import size_text
from _sketchcast_coordinator.client.progress import Progress
from _sketchcast_node.capture.exclusion import Exclusion
from _sketchcast_node.capture.snapshot import ChangedError
from _sketchcast_node.capture.subject import Captured, Show, Subject, capture_stream
from _sketchcast_node.errors import SketchcastError

_TRIES = 5  # at a version that changes between its reading and its sending

Capture = Callable[[Show, int], AbstractContextManager[Captured]]  # with the number of the try


@dataclass(frozen=True)
class Publisher:
    api: Api
    path: Path
    name: str
    budget: str = "auto"
    timeout: float = 30
    wait: str = "all"
    exclusion: Exclusion = field(default_factory=Exclusion)
    allow_empty: bool = False
    warn: Callable[[str], None] = lambda _: None

    def publish(self) -> Any:
        """The source's answer. A RefusedError holds it too, if only some terminals are served."""
        with closing(self.subject(is_watched=False)) as subject:
            return self.send(subject.capture)

    def publish_stream(self, fd: int) -> Any:
        """Nothing is sent before the stream has ended."""
        with (
            Progress(self.name) as progress,
            capture_stream(
                fd, "standard input", lambda count: progress.show(f"read {size_text(count)}")
            ) as version,
        ):
            progress.close()
            return self.send(lambda *_: nullcontext(version))

    def subject(self, *, is_watched: bool) -> Subject:
        return Subject(self.path, self.exclusion, self.warn, is_watched=is_watched)

    def send(
        self,
        capture: Capture,
        is_new: Callable[[Captured], bool] = lambda _: True,
        superseded: Callable[[], bool] = lambda: False,
    ) -> Any | None:
        """None if the version is not new.

        Once some terminal has it and `superseded` says so, the others are no longer waited for.
        """
        for attempt in range(_TRIES):
            with Progress(self.name) as progress, capture(progress.show, attempt) as version:
                if not is_new(version):
                    return None
                try:
                    return self._upload(version, progress, superseded)
                except ChangedError as error:
                    cause = f" ({error})"
                except RefusedError as error:
                    if error.status != CHANGED:
                        raise
                    cause = f" ({error})"
        raise ChangedError(
            f"{self.path} kept changing while it was read{cause}, so nothing was published;"
            " pause its writer, or publish a copy of it"
        )

    def _upload(self, version: Captured, progress: Progress, superseded: Callable[[], bool]) -> Any:
        if version.has_no_files and not self.allow_empty:
            self._refuse_to_wipe(version)
        submission = uploading.Submission(
            *(self.name, version.size, version.digest, version.kind, version.mode),
            *(version.fd, version.answerer, version.release),
        )
        options = uploading.Options(self.budget, self.timeout, self.wait)
        waiting = _Waiting(self.api, self.name, progress, superseded, version.digest)

        def sent(count: int) -> None:
            waiting.uploaded = count
            # How much the source will ask for is not known, so the share is of the most.
            share = min(count / max(version.size, 1), 1) if version.kind == "file" else None
            progress.show(f"uploading, {size_text(count)} so far", share)

        return uploading.upload(self.api, submission, options, sent, waiting) or waiting.so_far(
            version
        )

    def _refuse_to_wipe(self, version: Captured) -> None:
        for held in self.api.request("GET", "/v1/files")["files"]:
            is_other = held.get("kind") != "removed" and held["digest"] != version.digest.hex()
            # Bare subfolders, such as mount points, may replace others that hold no bytes.
            if (
                held["name"] == self.name
                and is_other
                and (version.is_empty_folder or held["size"] != 0)
            ):
                state = "is empty" if version.is_empty_folder else "holds no file"
                excluded = ", apart from what is excluded" if self.exclusion else ""
                raise SketchcastError(
                    f"{self.path} {state}{excluded}, as after a failed mount, and publishing it"
                    f" would delete all of {self.name} at every terminal. Nothing was published;"
                    " if that is what you want, give --allow-empty"
                )


def remove(api: Api, name: str, timeout: float, wait: str) -> Any:
    with Progress(name) as progress:
        options = uploading.Options(timeout=timeout, wait=wait)
        return uploading.remove(api, name, options, _Waiting(api, name, progress, lambda: False))


def partial_answer(error: BaseException) -> Any | None:
    """The answer for a version that the source has, although the wait for terminals failed."""
    answer = error.answer if isinstance(error, RefusedError) else None
    return answer if isinstance(answer, dict) and "version" in answer else None


class _Waiting:
    """Shows how far the terminals are, and notices a daemon that has stopped answering."""

    def __init__(
        self,
        api: Api,
        name: str,
        progress: Progress,
        superseded: Callable[[], bool],
        digest: bytes | None = None,
    ) -> None:
        self._api, self._name, self._progress, self._superseded = api, name, progress, superseded
        self._digest = digest
        self._calls, self._began = 0, 0.0
        self._entry: Any = None
        self._has_dropped = False
        self.uploaded = 0  # bytes so far

    def __call__(self) -> bool:
        self._calls += 1
        self._began = self._began or time.monotonic()
        if self._calls < 3:  # most updates are done by then
            return True
        for entry in self._under_way():
            if self._is_ours(entry) and (shares := list(entry["terminals"].values())):
                self._entry, stored = entry, shares.count(100)
                text = f"stored at {stored} of {len(shares)} terminals"
                self._progress.show(text, sum(shares) / len(shares) / 100)
                return not (stored and self._superseded())
        return True

    def _is_ours(self, entry: Any) -> bool:
        """The version before may still be under way. An earlier release tells no digest."""
        is_other = self._digest and entry.get("digest") not in (None, self._digest.hex())
        return entry["name"] == self._name and not is_other

    def _under_way(self) -> Any:
        """A busy daemon may drop one request. Silence, or two in a row, means that it is gone."""
        has_dropped, self._has_dropped = self._has_dropped, False
        try:
            path = f"/internal/activity?{urlencode({'name': self._name})}"
            return self._api.request("GET", path)["under_way"]
        except RefusedError:
            return []
        except UnreachableError as error:
            if has_dropped or isinstance(error.__cause__, TimeoutError):
                raise
            self._has_dropped = True
            return []

    def so_far(self, version: Captured) -> Any:
        """Stands in for the answer that we have stopped waiting for."""
        return {
            "name": self._name,
            "kind": version.kind,
            "version": self._entry["version"],
            "size": version.size,
            "digest": version.digest.hex(),
            "seconds": time.monotonic() - self._began,
            "links": [],
            "error": None,
            "uploaded": self.uploaded,
            "terminals": {
                terminal: "stored" if percent == 100 else "behind"
                for terminal, percent in self._entry["terminals"].items()
            },
        }
