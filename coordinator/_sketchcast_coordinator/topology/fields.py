"""A document's values as mappings, text, numbers and keywords, with a message for any misfit."""

from collections.abc import Sequence
from typing import TypeVar

from _sketchcast_coordinator.topology.document import Items, Pairs, Text, Value, is_null
from _sketchcast_coordinator.topology.errors import TopologyError, quote, suggestion
from _sketchcast_coordinator.topology.quantities import parse_number

_Word = TypeVar("_Word", bound=str)
_SYNONYMS = {
    **dict.fromkeys(("source", "src", "tail"), "from"),
    **dict.fromkeys(("target", "dst", "dest", "destination", "head"), "to"),
    **dict.fromkeys(("bandwidth", "bw", "speed", "rate"), "capacity"),
    **dict.fromkeys(("replicas", "receivers", "sinks", "targets"), "terminals"),
    "latency": "delay",
}


def fields_of(
    value: Value, what: str, required: Sequence[str], optional: Sequence[str]
) -> dict[str, Value]:
    """A mapping's values by their keys in lower case. A null stands for the default."""
    known = (*required, *optional)
    if not isinstance(value, Pairs):
        raise TopologyError(
            f"{what} must be a mapping, not {_shape(value)}; "
            f"write `key: value` for {', '.join(required or optional)}",
            value.line,
        )
    fields: dict[str, Value] = {}
    lines: dict[str, int] = {}
    for typed, item in value.pairs:
        key = typed.text.casefold()
        if key not in known:
            raise TopologyError(
                f"unknown key {quote(typed.text)} in {what}{_key_hint(key, known)}; "
                f"the keys are {', '.join(known)}",
                typed.line,
            )
        add_once(lines, key, "key", typed.line)
        # An empty `caches` could mean none as well as the default.
        if not is_null(item) or key == "caches":
            fields[key] = item
    for key in required:
        if key not in fields:
            raise TopologyError(f"{what} lacks {key!r}; add it", lines.get(key, value.line))
    return fields


def add_once(lines: dict[str, int], name: str, what: str, line: int) -> None:
    if name in lines:
        raise TopologyError(
            f"the {what} {quote(name)} is repeated (first on line {lines[name]}); keep one", line
        )
    lines[name] = line


def text_of(value: Value, what: str) -> str:
    if not isinstance(value, Text):
        raise TopologyError(
            f"{what} must be one value, not {_shape(value)}; check the brackets and colons",
            value.line,
        )
    return value.text


def number_of(value: Value, what: str, zero: bool = False) -> float:
    return parse_number(text_of(value, what), what, value.line, zero=zero)


def keyword_of(value: Value, what: str, choices: Sequence[_Word]) -> _Word:
    word = text_of(value, what)
    for choice in choices:
        if choice == word.casefold():
            return choice
    raise TopologyError(
        f"{what} cannot be {quote(word)}{suggestion(word, choices)}; "
        f"choose one of {', '.join(choices)}",
        value.line,
    )


def _key_hint(key: str, known: Sequence[str]) -> str:
    if key.isdigit():
        return " (a comma ends a value: write 2.5 or 1000, not 2,5 or 1,000)"
    if ":" in key:
        return " (a colon needs a space after it)"
    if key in ("weight", "kind") and "cost" in known:
        return " (write `cost: {kind: linear, weight: 2}`)"
    if key in ("directed", "multigraph", "graph", "nodes", "edges") and "links" in known:
        return " (a node exists by being on one of the `links`; or see `sketchcast import`)"
    if _SYNONYMS.get(key) in known:
        return f" (write {_SYNONYMS[key]!r})"
    return suggestion(key, known)


def _shape(value: Value) -> str:
    if isinstance(value, Text):
        return quote(value.text)
    return "a list" if isinstance(value, Items) else "a mapping"
