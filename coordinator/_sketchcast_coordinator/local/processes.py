"""One supervised daemon process, with its log.

Daemons are forked from the supervisor, which has imported their code once. Importing it takes
most of a daemon's start-up time, and much of its memory can then be shared.
"""

import gc
import multiprocessing
import os
import runpy
import signal
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_LOG_BYTES = 1 << 20


class Daemon:
    def __init__(
        self,
        label: str,
        folder: Path,
        arguments: Sequence[str],
        env: Mapping[str, str],
    ) -> None:
        self.label, self.log_path = label, folder / "daemon.log"
        self._arguments, self._env = [*arguments, f"--data={folder}"], env
        self._pause = 0.2
        self._restart_at: float | None = None
        self._start()

    def revive(self) -> str | None:
        """Restart the process after a pause, if it has ended. Returns the cause, once per death."""
        now, code = time.monotonic(), self.process.exitcode
        if code is None:
            self._trim_log()
        elif self._restart_at is None:
            fails_to_start = code > 0 and now - self._started_at < 10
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
        code = self.process.exitcode or 0
        if code <= 0:
            return f"{self.label} ended" + (f" by signal {-code}" if code else "")
        lines = [f"exit status {code}"]
        with suppress(OSError):
            lines += self.log_path.read_text(errors="replace").splitlines()
        return f"{self.label} failed: {lines[-1].removeprefix('Error: ')}"

    def _start(self) -> None:
        self.log_path.parent.mkdir(parents=True, exist_ok=True)
        gc.freeze()  # or each child's collector would touch, and so copy, every shared page
        # A signal must not fall between the fork and the record of the child.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        try:
            with self.log_path.open("ab") as log:
                process = multiprocessing.get_context("fork").Process(
                    target=self._become_daemon, args=(log.fileno(),), daemon=True
                )
                process.start()
            self.process, self._started_at = process, time.monotonic()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def _become_daemon(self, log: int) -> None:
        for number in STOP_SIGNALS:
            if signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        os.dup2(log, 1)
        os.dup2(log, 2)
        sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
        os.environ.clear()
        os.environ.update(self._env)
        with suppress(OSError):
            Path("/proc/self/comm").write_text(self.label.removeprefix("the "))
        sys.argv[1:] = self._arguments
        sys.modules.pop("sketchcast.__main__", None)
        runpy.run_module("sketchcast", run_name="__main__")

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
        daemon.process.join(max(0, deadline - time.monotonic()))
        daemon.process.kill()
        daemon.process.join()
