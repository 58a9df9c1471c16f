"""Progress on standard error: a bar on a tty, and a line now and then anywhere else."""

import sys
import time
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from rich.progress import Progress as Bar

_DELAY_SECONDS = 0.7  # quick work shows nothing, and is spared importing rich
_LINE_SECONDS = 5.0


class Progress:
    def __init__(self, subject: str) -> None:
        self._subject = subject
        self._due = time.monotonic() + (_DELAY_SECONDS if sys.stderr.isatty() else _LINE_SECONDS)
        self._bar: Bar | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
            self._bar = None

    def show(self, text: str, share: float | None = None) -> None:
        if time.monotonic() < self._due:
            return
        text = f"{self._subject}: {text}"
        if sys.stderr.isatty():
            self._bar = self._bar or _start_bar()
            total = None if share is None else 1
            self._bar.update(self._bar.task_ids[0], description=text, total=total, completed=share)
        else:
            self._due = time.monotonic() + _LINE_SECONDS
            print(text if share is None else f"{text} ({share:.0%})", file=sys.stderr, flush=True)


def _start_bar() -> "Bar":
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        console=Console(stderr=True),
        transient=True,
    )
    bar.add_task("", total=None)
    bar.start()
    return bar
