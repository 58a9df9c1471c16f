"""What a part of the benchmarks hands to the report: goals and tables."""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple


class Goal(NamedTuple):
    """One row of the table of goals."""

    what: str
    value: float
    side: Literal["at most", "at least"]
    bound: float
    unit: str = ""  # follows both numbers, as in " MB" or "%"

    @property
    def is_met(self) -> bool:
        return self.value <= self.bound if self.side == "at most" else self.value >= self.bound


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
