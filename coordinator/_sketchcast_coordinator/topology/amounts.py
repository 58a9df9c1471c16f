"""The capacities and the rate of a topology file, typed as numbers or speeds, in one unit."""

import re
from collections.abc import Sequence

from _sketchcast_coordinator.topology.document import Value
from _sketchcast_coordinator.topology.errors import TopologyError, quote
from _sketchcast_coordinator.topology.fields import text_of
from _sketchcast_coordinator.topology.quantities import (
    MBIT,
    format_number,
    is_speed,
    parse_number,
    parse_speed,
)
from _sketchcast_node.units import narrow

_SHORT = re.compile(r"([0-9]+(?:\.[0-9]+)?) ?([kKMGT])(?:bit|b?E)?|([0-9.]+) ?([kmgt])bit")


class Amounts:
    """Speeds are counted in the file's `unit` or, if it has none, in Mbit/s."""

    def __init__(self, unit: float | None) -> None:
        self._unit = unit
        self._first: dict[bool, int] = {}  # the line of the first speed, and of the first number
        self.notes: list[str] = []

    def capacities(self, typed: Sequence[Value | None], lines: Sequence[int]) -> list[float]:
        """Those of the links on these lines. If none is given, they are equal."""
        if not any(typed):
            self.notes.append("no link has a capacity: gave them all 1")
            return [1.0] * len(typed)
        numbers = []
        for value, line in zip(typed, lines, strict=True):
            if value is None:
                raise TopologyError(
                    "a link lacks 'capacity', which others have; give one to all or to none", line
                )
            numbers.append(self.read(value, "capacity"))
        if self._unit is None and True in self._first:
            self.notes.append("capacities are counted in Mbit/s; only `unit` turns pacing on")
        return numbers

    def read(self, value: Value, what: str) -> float:
        text = typed = narrow(text_of(value, what))
        if short := _SHORT.fullmatch(text):
            number, prefix = filter(None, short.groups())
            text = f"{number} {prefix}bit/s"
            if not any(note.startswith("took ") for note in self.notes):
                self.notes.append(
                    f"took {quote(typed)} for {text}, and others like it for bits too"
                )
        has_unit = is_speed(text)
        self._first.setdefault(has_unit, value.line)
        if self._unit is None and len(self._first) == 2 and (what == "capacity" or has_unit):
            raise TopologyError(
                f"this is a speed, but line {self._first[False]} has a bare number; give every "
                "capacity as a speed, or say what 1 stands for under the key 'unit'",
                self._first[True],
            )
        if has_unit:
            ratio = parse_speed(text, what, value.line) / (self._unit or MBIT)
            text = format_number(float(f"{ratio:.12g}"))
        return parse_number(text, what, value.line)
