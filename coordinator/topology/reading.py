"""Read a topology file: what each key means and what it defaults to."""

import re
import unicodedata
from collections.abc import Sequence
from importlib import resources
from itertools import islice
from pathlib import Path, PurePath
from typing import TypeVar, get_args

from sketchcast._coordinator.topology.checks import Arc, Names, check_network, check_rate
from sketchcast._coordinator.topology.document import (
    Items,
    Pairs,
    Text,
    Value,
    is_null,
    parse_document,
)
from sketchcast._coordinator.topology.errors import TopologyError, in_file, quote, suggestion
from sketchcast._coordinator.topology.flows import smallest_cut
from sketchcast._coordinator.topology.model import FORMAT_VERSION, Link, Scheme, Topology
from sketchcast._coordinator.topology.quantities import (
    parse_delay,
    parse_number,
    parse_share,
    parse_speed,
)
from sketchcast._coordinator.topology.text import (
    check_not_wrapped,
    check_size,
    decode,
    read_bounded,
)
from sketchcast._node.limits import MAX_LINKS, MAX_TOPOLOGY_BYTES
from sketchcast._node.planning.view import CacheCost, LinkCost

BUILTIN = ("butterfly", "service", "cdn")
MAX_ROUNDS = 10**9
MAX_NAME_LENGTH = 255

_REQUIRED = ("source", "terminals", "links")
_OPTIONAL = (
    *("version", "name", "rate", "rounds", "change"),
    *("caches", "cache_cost", "scheme", "unit"),
)
_CAPACITY_OR_COMMENT = re.compile(r"""#.*|\b(capacity)["']?:""")
_Cost = TypeVar("_Cost", LinkCost, CacheCost)
_Word = TypeVar("_Word", bound=str)


def load_topology(name_or_path: str) -> Topology:
    """A built-in network by its name, or else a file."""
    if name_or_path in BUILTIN:
        builtin = resources.files(__package__) / "builtin" / f"{name_or_path}.yaml"
        return parse_topology(builtin.read_bytes(), name_or_path)
    with in_file(name_or_path):
        if not Path(name_or_path).exists():
            raise TopologyError(
                f"no such file{suggestion(name_or_path, BUILTIN)}; "
                f"give a topology file or one of {', '.join(BUILTIN)}"
            )
        return parse_topology(read_bounded(Path(name_or_path), MAX_TOPOLOGY_BYTES), name_or_path)


def parse_topology(data: bytes, origin: str) -> Topology:
    """A checked topology from YAML or JSON. `origin` names the file in messages."""
    with in_file(origin):
        check_size(data, MAX_TOPOLOGY_BYTES)
        text = decode(data)
        check_not_wrapped(text)
        if text.lstrip().startswith(("<?xml", "<graphml", "graph [", "graph\n[")):
            raise TopologyError("this is GML or XML; convert it with `sketchcast import`", 1)
        _check_link_count(text)
        return _topology(parse_document(text), default_name(origin))


def default_name(origin: str) -> str:
    """The name of a topology that gives none: that of its file."""
    stem = "".join(c for c in PurePath(origin).stem if c.isprintable())
    return stem[:MAX_NAME_LENGTH].strip() or "topology"


def _topology(document: Value, name: str) -> Topology:
    _check_format(document)
    fields = _fields(document, "the topology", _REQUIRED, _OPTIONAL)
    names = Names()
    source = _node(fields["source"], "source", names)
    terminals = _terminals(fields["terminals"], names)
    cache_cost = CacheCost()
    if "cache_cost" in fields:
        cache_cost = _cost(fields["cache_cost"], "cache_cost", cache_cost)
    caches, own_costs = terminals, dict[str, CacheCost]()
    if "caches" in fields:
        caches, own_costs = _caches(fields["caches"], cache_cost, names)
    links, arcs = _links(fields["links"], names)
    check_network(source, fields["source"].line, terminals, caches, arcs)

    cut = smallest_cut(links, source, list(terminals))
    rate = default_rate(cut.capacity)
    if given := fields.get("rate"):
        rate = _number(given, "rate")
        check_rate(rate, cut, given.line)
    rounds, change, scheme, unit = map(fields.get, ("rounds", "change", "scheme", "unit"))
    return Topology(
        name=_title(fields["name"]) if "name" in fields else name,
        source=source,
        terminals=tuple(terminals),
        links=links,
        rate=rate,
        caches=tuple(caches),
        rounds=_rounds(rounds) if rounds else Topology.rounds,
        change=parse_share(_text(change, "change"), "change", change.line)
        if change
        else Topology.change,
        cache_cost=cache_cost,
        node_cache_costs=own_costs,
        scheme=_keyword(scheme, "scheme", get_args(Scheme)) if scheme else Topology.scheme,
        unit=parse_speed(_text(unit, "unit"), "unit", unit.line) if unit else None,
    )


def default_rate(min_cut: float) -> float:
    """80% of the smallest max-flow, without the noise in its last digits."""
    return float(f"{0.8 * min_cut:.12g}")


def _check_link_count(text: str) -> None:
    """Count the links by their capacities, as parsing up to the limit would take seconds."""
    keys = (match for match in _CAPACITY_OR_COMMENT.finditer(text) if match[1])
    for match in islice(keys, MAX_LINKS, MAX_LINKS + 1):
        raise TopologyError(
            f"more than the limit of {MAX_LINKS:,} links; use a smaller network",
            text.count("\n", 0, match.start()) + 1,
        )


def _check_format(document: Value) -> None:
    """Comes before all else, as another format's keys would pass for misspelt ones."""
    for key, value in document.pairs if isinstance(document, Pairs) else ():
        if key.text.casefold() == "version" and not is_null(value):
            version = _text(value, "version")
            if version.removesuffix(".0") != str(FORMAT_VERSION):
                raise TopologyError(
                    f"unknown format version {quote(version)}; this release reads version "
                    f"{FORMAT_VERSION}, so upgrade sketchcast or correct the number",
                    value.line,
                )


def _terminals(value: Value, names: Names) -> dict[str, int]:
    terminals: dict[str, int] = {}
    for entry in value.items if isinstance(value, Items) else [value]:
        _add_once(terminals, _node(entry, "a terminal", names), "terminal", entry.line)
    if not terminals:
        raise TopologyError("terminals is empty; name at least one node", value.line)
    return terminals


def _caches(
    value: Value, shared: CacheCost, names: Names
) -> tuple[dict[str, int], dict[str, CacheCost]]:
    """The line of each node that has storage, and the costs of those that have their own."""
    if is_null(value):
        raise TopologyError(
            "caches has no value; write [] for no caches, or leave it out for the terminals",
            value.line,
        )
    caches: dict[str, int] = {}
    costs: dict[str, CacheCost] = {}
    for entry in value.items if isinstance(value, Items) else [value]:
        pairs = entry.pairs if isinstance(entry, Pairs) else [(entry, Text(entry.line, ""))]
        if len(pairs) > 1 and entry is not value:
            raise TopologyError(
                "an entry of caches is one node; write its own cost as "
                "`NODE: {kind: linear, weight: 2}`",
                entry.line,
            )
        for key, cost in pairs:
            node = _node(key, "a cache", names)
            _add_once(caches, node, "cache", key.line)
            if not is_null(cost):
                costs[node] = _cost(cost, f"the cache cost of {quote(node)}", shared)
    return caches, costs


def _links(value: Value, names: Names) -> tuple[tuple[Link, ...], dict[Arc, int]]:
    if not isinstance(value, Items) or not value.items:
        raise TopologyError(
            "links must be a list; write each as `- {from: a, to: b, capacity: 1}`", value.line
        )
    links = []
    arcs: dict[Arc, int] = {}
    for entry in value.items:
        link = _link(entry, names)
        if link.tail == link.head:
            raise TopologyError(
                f"the link {link.tail} -> {link.head} is a self-loop, a cycle of one; remove it",
                entry.line,
            )
        if (link.tail, link.head) in arcs:
            raise TopologyError(
                f"the link {link.tail} -> {link.head} repeats that of line "
                f"{arcs[link.tail, link.head]}; keep one, with the sum if they are parallel",
                entry.line,
            )
        arcs[link.tail, link.head] = entry.line
        links.append(link)
    return tuple(links), arcs


def _link(value: Value, names: Names) -> Link:
    fields = _fields(value, "a link", ("from", "to", "capacity"), ("cost", "delay"))
    cost, delay = fields.get("cost"), fields.get("delay")
    return Link(
        tail=_node(fields["from"], "'from'", names),
        head=_node(fields["to"], "'to'", names),
        capacity=_number(fields["capacity"], "capacity"),
        cost=_cost(cost, "a link's cost", LinkCost()) if cost else LinkCost(),
        delay=parse_delay(_text(delay, "delay"), delay.line) if delay else 0.0,
    )


def _cost(value: Value, what: str, base: _Cost) -> _Cost:
    """`linear` or `{kind: linear, weight: 2}`. What is left out stays as in `base`."""
    fields = (
        {"kind": value} if isinstance(value, Text) else _fields(value, what, (), ("kind", "weight"))
    )
    changes: dict[str, object] = {}
    if "kind" in fields:
        kinds = get_args(type(base).model_fields["kind"].annotation)
        changes["kind"] = _keyword(fields["kind"], f"the kind of {what}", kinds)
    elif "weight" in fields and base.kind == "none":
        raise TopologyError(
            f"{what} has a weight but no kind; add `kind: linear` or `kind: quadratic`", value.line
        )
    if "weight" in fields:
        changes["weight"] = _number(fields["weight"], "weight", zero=True)
    return base.model_copy(update=changes)


def _fields(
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
        _add_once(lines, key, "key", typed.line)
        # An empty `caches` could mean none as well as the default.
        if not is_null(item) or key == "caches":
            fields[key] = item
    for key in required:
        if key not in fields:
            raise TopologyError(f"{what} lacks {key!r}; add it", lines.get(key, value.line))
    return fields


def _key_hint(key: str, known: Sequence[str]) -> str:
    if key.isdigit():
        return " (a comma ends a value: write 2.5 or 1000, not 2,5 or 1,000)"
    if ":" in key:
        return " (a colon needs a space after it)"
    if key in ("weight", "kind") and "cost" in known:
        return " (write `cost: {kind: linear, weight: 2}`)"
    if key in ("directed", "multigraph", "graph", "nodes", "edges") and "links" in known:
        return " (convert node-link JSON with `sketchcast import`)"
    return suggestion(key, known)


def _add_once(lines: dict[str, int], name: str, what: str, line: int) -> None:
    if name in lines:
        raise TopologyError(
            f"the {what} {quote(name)} is repeated (first on line {lines[name]}); keep one", line
        )
    lines[name] = line


def _shape(value: Value) -> str:
    if isinstance(value, Text):
        return quote(value.text)
    return "a list" if isinstance(value, Items) else "a mapping"


def _text(value: Value, what: str) -> str:
    if not isinstance(value, Text):
        raise TopologyError(
            f"{what} must be one value, not {_shape(value)}; check the brackets and colons",
            value.line,
        )
    return value.text


def _node(value: Value, what: str, names: Names) -> str:
    if is_null(value):
        raise TopologyError(f"{what} is empty or null; name a node, in quotes", value.line)
    return names.add(_text(value, what), value.line)


def _number(value: Value, what: str, zero: bool = False) -> float:
    return parse_number(_text(value, what), what, value.line, zero=zero)


def _keyword(value: Value, what: str, choices: Sequence[_Word]) -> _Word:
    word = _text(value, what)
    for choice in choices:
        if choice == word.casefold():
            return choice
    raise TopologyError(
        f"{what} cannot be {quote(word)}{suggestion(word, choices)}; "
        f"choose one of {', '.join(choices)}",
        value.line,
    )


def _rounds(value: Value) -> int:
    rounds = _number(value, "rounds")
    if not rounds.is_integer() or rounds > MAX_ROUNDS:
        raise TopologyError(
            f"rounds is {rounds:g}; give a whole number from 1 to {MAX_ROUNDS:,}", value.line
        )
    return int(rounds)


def _title(value: Value) -> str:
    name = unicodedata.normalize("NFC", _text(value, "name")[: 4 * MAX_NAME_LENGTH])
    controls = any(unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") for c in name)
    if not name or len(name) > MAX_NAME_LENGTH or controls:
        raise TopologyError(
            f"the name {quote(name)} is unfit; give one line of up to {MAX_NAME_LENGTH} characters",
            value.line,
        )
    return name
