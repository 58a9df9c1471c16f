"""From a foreign graph's edges to what each direction can carry."""

import math
import re
import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from _sketchcast_coordinator.topology.errors import (
    TopologyError,
    counted,
    listing,
    quote,
    suggestion,
)
from _sketchcast_coordinator.topology.importing.graph import Edge, Graph, tidy
from _sketchcast_coordinator.topology.importing.labels import speed_in
from _sketchcast_coordinator.topology.model import Arc
from _sketchcast_coordinator.topology.quantities import MBIT, is_speed, parse_number, parse_speed
from _sketchcast_node.units import narrow

_KEYS = (
    *("capacity", "linkspeedraw", "bandwidth", "bw", "speed"),
    *("linkspeed", "linkcapacity", "cap", "datarate", "bitrate", "rate", "throughput"),
)
_LABELS = ("linklabel", "linktype", "linknote", "label", "xlabel", "type", "description")
_ENDS = ("source", "target", "from", "to", "id", "key")
_UNKNOWN = frozenset(("", "-", "?", "na", "n/a", "#n/a", "nan", "null", "none", "unknown"))
_HEADING = re.compile(r"(.*?)(?:[\s_(\[]+(?:in )?([a-z]{1,7}(?:/s|ps)|[kmgt]bit)[)\]]?)?", re.I)
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,' ])[0-9]{3}(\1[0-9]{3})*(?![0-9])([.,][0-9]+)?")


@dataclass(frozen=True)
class Capacities:
    arcs: dict[Arc, float]
    unit: float | None  # MBIT for speeds, None for bare numbers
    notes: list[str]


@dataclass(frozen=True)
class _Amount:
    number: float
    is_speed: bool
    words: str = ""  # the text that it was read from, if that took some interpreting


def measure(
    graph: Graph, key: str | None, default: str | None, directed: bool | None
) -> Capacities:
    """Read the capacities, fill in those that are missing, and add up parallel links."""
    notes = []
    edges = [edge for edge in graph.edges if edge.tail != edge.head]
    if loops := len(graph.edges) - len(edges):
        notes.append(f"left out {counted(loops, 'self-loop')}")
    present = list(dict.fromkeys(name for edge in edges for name in edge.attributes))
    columns = _columns(present, key)
    amounts = [_amount(edge, columns, graph.decimal_comma) for edge in edges]
    # A speed from a label cannot be compared with bare numbers.
    if all(amount is None or amount.is_speed or not amount.number for amount in amounts):
        amounts = [a or _from_labels(edge) for edge, a in zip(edges, amounts, strict=True)]
    if readings := [f"{quote(a.words)} as {a.number:g}" for a in amounts if a and a.words]:
        notes.append(
            f"took the Mbit/s of {counted(len(readings), 'link')} from text: "
            + listing(list(dict.fromkeys(readings)), 20)
        )
    filler, speeds = _filler(edges, amounts, default)
    if missing := amounts.count(None):
        how = "the median of the rest" if any(a and a.number for a in amounts) else "the default"
        notes.append(
            f"no capacity for {missing} of {counted(len(edges), 'link')}: gave them {filler:g}"
            + (" Mbit/s" if speeds else "")
            + (f", {how} (see --default-capacity)" if default is None else "")
        )
    if not columns and not readings and (others := _numeric(edges, present)):
        notes.append(f"if {listing(others, 6, ' or ')} is the capacity, say so with --capacity-key")
    unread = [quote(n) for n in present if "capacit" in n.casefold() and n not in columns]
    if columns and unread:
        notes.append(f"ignored {listing(unread, 6)}: a way back that differs needs its own link")
    numbers = [filler if amount is None else amount.number for amount in amounts]
    if zeros := numbers.count(0):
        notes.append(f"left out {counted(zeros, 'link')} of capacity 0")
    arcs = _add_up(edges, numbers, directed, notes)
    return Capacities(arcs, MBIT if speeds else None, notes)


def _columns(present: Sequence[str], key: str | None) -> dict[str, str]:
    """The spellings of the attribute that holds capacities, each with the unit that it names."""
    headings = {name: _heading(name) for name in present}
    for wanted in _KEYS if key is None else (_heading(key)[0],):
        found = {name: unit for name, (stem, unit) in headings.items() if stem == wanted}
        if key in found:
            return {key: found[key]}
        if found:
            return found
    if key is None and (speeds := {n: unit for n, (stem, unit) in headings.items() if not stem}):
        return speeds  # a column that is headed by a unit alone, such as `Mbps`
    if key is not None:
        raise TopologyError(
            f"no link has the attribute {quote(key)}{suggestion(key, present)}; "
            f"they have {listing([quote(name) for name in present]) or 'none'}"
        )
    return {}


@lru_cache(maxsize=1024)
def _heading(name: str) -> tuple[str, str]:
    """`Capacity (Gbps)` as `capacity` and `Gbps`."""
    if is_speed(alone := tidy(name[:100]).strip("()[]")):
        return "", alone
    # `capacityMbps` has no mark between its two words.
    match = _HEADING.fullmatch(re.sub(r"(?<=[a-z])(?=[KMGT]b(?:ps|it))", " ", tidy(name[:100])))
    assert match is not None
    stem, unit = match[1], match[2] or ""
    unit += "/s" if unit.casefold().endswith("bit") else ""
    if not is_speed(unit):
        stem, unit = name, ""
    stem = re.sub(r"[\W_]", "", stem.casefold())
    return stem, "bit/s" if stem == "linkspeedraw" else unit


def _amount(edge: Edge, columns: dict[str, str], decimal_comma: bool) -> _Amount | None:
    what = f"the capacity of {quote(edge.tail)} to {quote(edge.head)}"
    for name, text in edge.attributes.items():
        if name in columns and (text := narrow(tidy(text))).casefold() not in _UNKNOWN:
            digits = _plain_digits(text, decimal_comma, what, edge.line)
            if is_speed(digits):
                return _Amount(parse_speed(digits, what, edge.line) / MBIT, is_speed=True)
            if speed := speed_in(digits):
                return _Amount(speed, is_speed=True, words=text)
            if _heading(name)[0] in _LABELS and not digits.replace(".", "").isdecimal():
                return None
            number = parse_number(digits, what, edge.line, zero=True)
            if unit := columns[name] or _unit_beside(edge, name):
                speed = number * parse_speed(unit, f"the unit of {quote(name)}", edge.line)
                return _Amount(speed / MBIT, is_speed=True)
            return _Amount(number, is_speed=False)
    return None


def _unit_beside(edge: Edge, name: str) -> str:
    """The unit that another attribute gives, as the Zoo's `LinkSpeedUnits "G"` does."""
    stems = {_heading(other)[0]: tidy(text) for other, text in edge.attributes.items()}
    stem = _heading(name)[0]
    unit = next(filter(None, map(stems.get, (f"{stem}unit", f"{stem}units", "unit", "units"))), "")
    return f"{unit[0]}bit/s" if re.fullmatch(r"(?i)[kmgt](?:bit)?", unit) else unit


def _from_labels(edge: Edge) -> _Amount | None:
    """The speed of a link that lacks the usual attribute, from others that describe it."""
    names = {_heading(name)[0]: name for name in edge.attributes}
    if "linkspeed" in names and _unit_beside(edge, names["linkspeed"]):
        return _amount(edge, {names["linkspeed"]: ""}, decimal_comma=False)
    for text in (tidy(edge.attributes[names[stem]]) for stem in _LABELS if stem in names):
        if speed := speed_in(narrow(text)):
            return _Amount(speed, is_speed=True, words=text)
    return None


def _plain_digits(text: str, decimal_comma: bool, what: str, line: int | None) -> str:
    """`2,5` as `2.5` and `1,000,000` as `1000000`. `1,500` could be either kind."""
    if match := _GROUPED.match(text):
        mark, more, decimals = match.groups()
        if more or decimals or mark in "' ":
            text = match[0].replace(mark, "") + text[match.end() :]
        elif mark == "," or decimal_comma:
            raise TopologyError(
                f"{what} is {quote(text)}, in which {mark!r} may mark thousands or decimals; "
                f"write {text.replace(mark, '')} or {match[0].replace(mark, '.')}0",
                line,
            )
    return text.replace(",", ".") if re.match(r"[0-9]+,[0-9]+(?![0-9.,])", text) else text


def _filler(
    edges: Sequence[Edge], amounts: Sequence[_Amount | None], default: str | None
) -> tuple[float, bool]:
    """The capacity for links that have none, and whether all capacities are real speeds."""
    known = [(edge, a) for edge, a in zip(edges, amounts, strict=True) if a and a.number]
    speeds = any(amount.is_speed for _, amount in known)
    for edge, amount in known:
        if amount.is_speed != speeds:
            raise TopologyError(
                f"the capacity of {quote(edge.tail)} to {quote(edge.head)} has no unit, "
                "but others have; give a unit to all or to none",
                edge.line,
            )
    if default is None:
        return statistics.median_low([amount.number for _, amount in known] or [1.0]), speeds
    if not is_speed(default):
        return parse_number(default, "--default-capacity"), speeds
    if known and not speeds:
        raise TopologyError(
            "--default-capacity has a unit, but the file's capacities have none; give a bare number"
        )
    return parse_speed(default, "--default-capacity") / MBIT, True


def _numeric(edges: Sequence[Edge], present: Sequence[str]) -> list[str]:
    """The attributes that could be capacities under another name."""
    figures = {n for edge in edges for n, text in edge.attributes.items() if text[:1].isdigit()}
    return [quote(name) for name in present if name in figures and name.casefold() not in _ENDS]


def _add_up(
    edges: Sequence[Edge], numbers: Sequence[float], directed: bool | None, notes: list[str]
) -> dict[Arc, float]:
    listed = {(edge.tail, edge.head) for edge in edges}
    parts: dict[Arc, list[float]] = defaultdict(list)
    for edge, number in zip(edges, numbers, strict=True):
        if number:
            parts[edge.tail, edge.head].append(number)
            reversible = edge.direction == "listed" or directed is False
            two_way = edge.direction == "both" or (
                reversible and (edge.head, edge.tail) not in listed
            )
            if two_way and not directed:
                parts[edge.head, edge.tail].append(number)
    if bundles := {frozenset(arc) for arc, capacities in parts.items() if len(capacities) > 1}:
        notes.append(f"added up the parallel links of {counted(len(bundles), 'pair')} of nodes")
    arcs = {arc: float(f"{math.fsum(capacities):.12g}") for arc, capacities in parts.items()}
    if uneven := sum(arcs.get((head, tail), c) > c for (tail, head), c in arcs.items()):
        notes.append(
            f"the capacity of {counted(uneven, 'link')} differs by direction: "
            "took that of the direction used"
        )
    return arcs
