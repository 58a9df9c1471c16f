"""`--run COMMAND`: the operator's command, run after each version is in place.

A file in `ran/` names the last version and path for which the command succeeded. The shelf tells of
every version that it finds in place, also after a restart, so a run that a crash cut short is
repeated.
"""

import fcntl
import logging
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from _sketchcast_node.disk.files import write_atomically
from _sketchcast_node.errors import describe
from _sketchcast_node.limits import OWN_BLAS_THREADS
from _sketchcast_node.protocol.manifest import Manifest

log = logging.getLogger("sketchcast")

# The outer shell's standard input is a locked file. So the lock lasts as long as the command, even
# if the daemon is killed, and does not pass to what the command leaves in the background.
_SHELL = ("/bin/sh", "-c", '/bin/sh -c "$1" </dev/null; exit $?', "sh")


class Hook:
    """Runs one command at a time, on a thread of its own. Names take turns."""

    def __init__(self, command: str, root: Path) -> None:
        self._command, self._ran, self._turn = command, root / "ran", root / ".run.lock"
        self._told: dict[str, bytes] = {}  # the last version heard of, by name
        self._due: dict[str, tuple[Manifest, Path]] = {}  # only the newest of each
        self._is_running = False
        self._lock = threading.Lock()
        self.failures: dict[str, str] = {}  # by name, until the command succeeds for it

    def tell(self, manifest: Manifest, path: Path) -> None:
        """This version is in place."""
        name = manifest.name
        with self._lock:
            if self._told.get(name) == _mark(manifest, path):
                return
            self._told[name] = _mark(manifest, path)
            if manifest.kind == "removed":
                self._due.pop(name, None)
                self.failures.pop(name, None)
                return
            self._due[name] = manifest, path
            if not self._is_running:
                self._is_running = True
                threading.Thread(target=self._work, name="hook", daemon=True).start()

    def _work(self) -> None:
        while True:
            with self._lock:
                if not self._due:
                    self._is_running = False
                    return
                name = next(iter(self._due))
            try:
                self._take_turn(name)
            except OSError as error:
                with self._lock:
                    self._due.pop(name, None)
                self._ended(name, f"the --run command could not start: {describe(error)}")

    def _take_turn(self, name: str) -> None:
        with self._turn.open("a+b") as turn:
            fcntl.flock(turn, fcntl.LOCK_EX)  # waits for a command that an earlier daemon started
            with self._lock:
                due = self._due.pop(name, None)
            if due is None or self._has_run(*due):
                return
            manifest, path = due
            status = subprocess.call(
                [*_SHELL, self._command],
                stdin=turn,
                stdout=sys.__stderr__,
                env=_environment(manifest, path),
            )
        if status:
            version = manifest.stamp.version
            self._ended(name, f"the --run command {_outcome(status)} for version {version}")
            return
        self._ended(name, "")
        with suppress(OSError):  # then it runs once more after a restart, which is allowed
            self._ran.mkdir(exist_ok=True)
            write_atomically(self._ran / name, _mark(manifest, path), durable=False)

    def _has_run(self, manifest: Manifest, path: Path) -> bool:
        with suppress(OSError):
            return (self._ran / manifest.name).read_bytes() == _mark(manifest, path)
        return False

    def _ended(self, name: str, failure: str) -> None:
        if failure:
            log.warning("%r: %s", name, failure)
            self.failures[name] = failure
        else:
            self.failures.pop(name, None)


def _mark(manifest: Manifest, path: Path) -> bytes:
    era, version = manifest.stamp
    return os.fsencode(f"{era} {version} {manifest.digest.hex()} {path.absolute()}\n")


def _environment(manifest: Manifest, path: Path) -> dict[str, str]:
    """None of the daemon's own variables are passed on, since tokens and invites are among them."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("SKETCHCAST_")}
    if inherited.get("OPENBLAS_NUM_THREADS") == OWN_BLAS_THREADS:
        del inherited["OPENBLAS_NUM_THREADS"]
    return inherited | {
        "SKETCHCAST_FILE": manifest.name,
        "SKETCHCAST_PATH": str(path.absolute()),
        "SKETCHCAST_VERSION": str(manifest.stamp.version),
    }


def _outcome(status: int) -> str:
    with suppress(ValueError):
        if status < 0:
            return f"was ended by {signal.Signals(-status).name}"
    return f"exited with status {status}"
