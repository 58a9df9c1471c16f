"""One supervised daemon process, with its log."""

import os
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

_LOG_BYTES = 1 << 20


class Daemon:
    def __init__(
        self, label: str, folder: Path, arguments: Sequence[str], env: Mapping[str, str]
    ) -> None:
        self.label, self.log_path = label, folder / "daemon.log"
        # -P: a folder called sketchcast, or a numpy.py, in the working directory is not ours.
        self._command = [sys.executable, "-P", "-m", "sketchcast", *arguments, f"--data={folder}"]
        self._env = env
        self._pause = 0.2
        self._restart_at: float | None = None
        self._start()

    def revive(self) -> str | None:
        """Restart the process, in due time, if it has ended. Says so when it first notices."""
        now = time.monotonic()
        if self.process.poll() is None:
            self._trim_log()
        elif self._restart_at is None:
            fails_to_start = self.process.returncode > 0 and now - self._started_at < 10
            self._pause = min(2 * self._pause, 5) if fails_to_start else 0.2
            self._restart_at = now + self._pause
            return self.cause_of_death()
        elif now >= self._restart_at:
            self._restart_at = now + self._pause
            with suppress(OSError):
                self._start()
                self._restart_at = None
        return None

    def cause_of_death(self) -> str:
        code = self.process.returncode
        if code <= 0:
            return f"{self.label} ended" + (f" by signal {-code}" if code else "")
        lines = [f"exit status {code}"]
        with suppress(OSError):
            lines += self.log_path.read_text(errors="replace").splitlines()
        return f"{self.label} failed: {lines[-1].removeprefix('Error: ')}"

    def _start(self) -> None:
        self.log_path.parent.mkdir(parents=True, exist_ok=True)
        with self.log_path.open("ab") as log:
            self.process = subprocess.Popen(
                self._command, env=self._env, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        self._started_at = time.monotonic()

    def _trim_log(self) -> None:
        with suppress(OSError):
            if self.log_path.stat().st_size > _LOG_BYTES:
                self.log_path.with_suffix(".log.1").write_bytes(self.log_path.read_bytes())
                os.truncate(self.log_path, 0)


def stop_all(daemons: Sequence[Daemon]) -> None:
    for daemon in daemons:
        daemon.process.terminate()
    deadline = time.monotonic() + 2
    for daemon in daemons:
        try:
            daemon.process.wait(max(0, deadline - time.monotonic()))
        except subprocess.TimeoutExpired:
            daemon.process.kill()
            daemon.process.wait()
