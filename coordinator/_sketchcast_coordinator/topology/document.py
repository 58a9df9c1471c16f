"""YAML or JSON as a tree of text that knows its lines.

The tree is built from the parser's events. No scalar is given a type, so `010` and `NO` stay as
they were typed, and each limit is checked before the rest of the file is parsed.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import yaml
from yaml import events

from _sketchcast_coordinator.topology.errors import TopologyError, quote
from _sketchcast_node.limits import MAX_LINKS

MAX_DEPTH = 16
MAX_ALIASES = 2 * MAX_LINKS
MAX_VALUES = 20 * MAX_LINKS  # keys, scalars and collections; an alias counts as all it stands for

# PyYAML's wheels carry libyaml. A parser in Python takes many seconds to reach these limits.
_PARSER = yaml.CBaseLoader if yaml.__with_libyaml__ else yaml.BaseLoader
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x84\x86-\x9f\ud800-\udfff\ufffe\uffff]")
_ESCAPED_PAIR = re.compile(r"\\\\|\\u(d[89ab][0-9a-f]{2})\\u(d[c-f][0-9a-f]{2})", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Text:
    line: int
    text: str
    quoted: bool = False


@dataclass(frozen=True, slots=True)
class Items:
    line: int
    items: list["Value"]


@dataclass(frozen=True, slots=True)
class Pairs:
    line: int
    pairs: list[tuple[Text, "Value"]]


Value = Text | Items | Pairs


def is_null(value: Value) -> bool:
    return isinstance(value, Text) and not value.quoted and value.text in ("", "~", "null")


def parse_document(text: str) -> Value:
    # Text pasted from a web page is indented with no-break spaces.
    text = text.replace("\u00a0", " ")
    # Blanks that end a line mean nothing, but the scanner stops at a tab among them.
    text = "\n".join(line.rstrip(" \t") for line in text.split("\n"))
    if match := _UNPRINTABLE.search(text):
        raise TopologyError(
            f"the character U+{ord(match[0]):04X} cannot stand in YAML; remove it",
            text.count("\n", 0, match.start()) + 1,
        )
    text = _ESCAPED_PAIR.sub(_joined_pair, text)
    try:
        return _Builder(yaml.parse(text, _PARSER)).document()
    except yaml.MarkedYAMLError as error:
        raise _syntax_fault(error, text) from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        # The last two come from a bad escape, where libyaml is missing.
        raise TopologyError(f"not valid YAML or JSON ({error}); mend or remove that") from None


def _joined_pair(match: re.Match[str]) -> str:
    """JSON escapes a character past U+FFFF as two halves, which YAML does not allow."""
    if match[1] is None:
        return match[0]
    return f"\\U{ord(bytes.fromhex(match[1] + match[2]).decode('utf-16-be')):08X}"


def _syntax_fault(error: yaml.MarkedYAMLError, text: str) -> TopologyError:
    mark = error.problem_mark or error.context_mark
    assert mark
    cause = f"not valid YAML or JSON: {error.problem}"
    if error.context and error.context_mark and error.context_mark.line != mark.line:
        cause += f", {error.context} from line {error.context_mark.line + 1}"
    if text[mark.index : mark.index + 1] == "\t":
        return TopologyError("YAML allows no tab here; use spaces", mark.line + 1)
    return TopologyError(f"{cause}; check the indentation, brackets and quotes", mark.line + 1)


class _Builder:
    def __init__(self, stream: Iterator[events.Event]) -> None:
        self._events = stream
        self._anchors: dict[str, tuple[Value, int]] = {}  # each with its count of values
        self._values = 0
        self._aliases = 0

    def document(self) -> Value:
        found: Value | None = None
        for event in self._events:
            if not isinstance(event, events.NodeEvent):
                continue
            value = self._value(event, depth=1)
            if is_null(value):
                continue
            if found is not None:
                raise TopologyError(
                    "a second YAML document starts here; keep one topology in a file", value.line
                )
            found = value
        if found is None:
            raise TopologyError("the file is empty; it needs source, terminals and links", 1)
        return found

    def _value(self, event: events.NodeEvent, depth: int) -> Value:
        line = _line(event)
        if isinstance(event, events.AliasEvent):
            return self._alias(event.anchor or "", line)
        before = self._values
        self._count(1, line)
        value: Value
        if isinstance(event, events.ScalarEvent):
            value = Text(line, event.value.strip(), quoted=bool(event.style))
        elif depth > MAX_DEPTH:
            raise TopologyError(
                f"nested deeper than the limit of {MAX_DEPTH} levels; check the brackets", line
            )
        elif isinstance(event, events.SequenceStartEvent):
            value = Items(line, self._children(depth))
        else:
            value = Pairs(line, _pair_up(self._children(depth)))
        if event.anchor:
            self._anchors[event.anchor] = (value, self._values - before)
        return value

    def _children(self, depth: int) -> list[Value]:
        children: list[Value] = []
        while isinstance(event := next(self._events), events.NodeEvent):
            if len(children) == MAX_LINKS:
                raise TopologyError(
                    f"more entries than the limit of {MAX_LINKS:,} links; use a smaller network",
                    _line(event),
                )
            children.append(self._value(event, depth + 1))
        return children

    def _alias(self, anchor: str, line: int) -> Value:
        if anchor not in self._anchors:
            raise TopologyError(
                f"the alias {quote('*' + anchor)} has no finished anchor above it; "
                "define one, or put the text in quotes",
                line,
            )
        self._aliases += 1
        if self._aliases > MAX_ALIASES:
            raise TopologyError(
                f"more than the limit of {MAX_ALIASES:,} aliases; write the values out", line
            )
        value, size = self._anchors[anchor]
        self._count(size, line)
        return value

    def _count(self, values: int, line: int) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            raise TopologyError(
                f"more than the limit of {MAX_VALUES:,} values, with aliases written out; "
                "use a smaller network or fewer aliases",
                line,
            )


def _line(event: events.Event) -> int:
    assert event.start_mark
    return event.start_mark.line + 1


def _pair_up(children: list[Value]) -> list[tuple[Text, Value]]:
    """A mapping's pairs, with those that `<<` merges in where the mapping lacks their key."""
    pairs: list[tuple[Text, Value]] = []
    merged: list[Value] = []
    for key, value in zip(children[::2], children[1::2], strict=True):
        if not isinstance(key, Text):
            raise TopologyError("a key must be plain text; check the brackets", key.line)
        if key.text == "<<" and not key.quoted:
            merged += value.items if isinstance(value, Items) else [value]
        else:
            # The parser places a missing value at whatever follows it.
            pairs.append((key, Text(key.line, "") if is_null(value) else value))
    taken = {key.text.casefold() for key, _ in pairs}
    for mapping in merged:
        if not isinstance(mapping, Pairs):
            raise TopologyError("'<<' merges only mappings; point it at one", mapping.line)
        pairs += [pair for pair in mapping.pairs if pair[0].text.casefold() not in taken]
        taken.update(key.text.casefold() for key, _ in mapping.pairs)
    return pairs
