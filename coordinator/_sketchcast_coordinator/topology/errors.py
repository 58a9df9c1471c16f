"""The error for a topology that cannot be used, and the wording that its messages share."""

import difflib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from _sketchcast_node.errors import SketchcastError


class TopologyError(SketchcastError):
    """A fault in a topology. It reads `file, line N: cause; remedy`."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.cause = cause
        self.line = line
        self.origin: str | None = None

    def __str__(self) -> str:
        place = ", ".join(filter(None, (self.origin, f"line {self.line}" if self.line else None)))
        return f"{place}: {self.cause}" if place else self.cause


@contextmanager
def in_file(origin: str) -> Iterator[None]:
    """Name the file in every fault that is found inside the block."""
    try:
        yield
    except TopologyError as error:
        error.origin = error.origin or origin
        raise


def quote(text: str) -> str:
    """A user's text, short enough and plain enough for one line of a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(items: Sequence[str], most: int = 12, joint: str = ", ") -> str:
    shown = joint.join(items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """` (did you mean 'x'?)` for the choice that is nearest to a misspelt word, if one is near."""
    folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(word[:200].casefold(), folded, n=1)
    return f" (did you mean {quote(folded[near[0]])}?)" if near else ""
