"""Read a topology file: what each key means and what it defaults to."""

import re
import unicodedata
from importlib import resources
from itertools import islice
from pathlib import Path, PurePath
from typing import TypeVar, get_args

from _sketchcast_coordinator.topology.amounts import Amounts
from _sketchcast_coordinator.topology.checks import (
    Names,
    check_acyclic,
    check_rate,
    check_reached,
    check_roles,
)
from _sketchcast_coordinator.topology.document import (
    Items,
    Pairs,
    Text,
    Value,
    is_null,
    parse_document,
)
from _sketchcast_coordinator.topology.errors import TopologyError, in_file, quote, suggestion
from _sketchcast_coordinator.topology.fields import (
    add_once,
    fields_of,
    keyword_of,
    number_of,
    text_of,
)
from _sketchcast_coordinator.topology.flows import smallest_cut
from _sketchcast_coordinator.topology.model import FORMAT_VERSION, Arc, Link, Topology
from _sketchcast_coordinator.topology.packing import SUFFIXES, unpack
from _sketchcast_coordinator.topology.quantities import (
    parse_delay,
    parse_share,
    parse_speed,
)
from _sketchcast_coordinator.topology.text import (
    check_not_wrapped,
    check_size,
    decode,
    read_bounded,
)
from _sketchcast_coordinator.topology.two_way import direct
from _sketchcast_node.limits import MAX_LINKS, MAX_TOPOLOGY_BYTES
from _sketchcast_node.planning.view import CacheCost, LinkCost
from _sketchcast_node.schema import Scheme

BUILTIN = ("butterfly", "service", "cdn")
MAX_ROUNDS = 10**9
MAX_NAME_LENGTH = 255

_REQUIRED = ("source", "terminals", "links")
_OPTIONAL = (
    *("version", "name", "rate", "rounds", "change"),
    *("caches", "cache_cost", "scheme", "unit"),
)
_CAPACITY_OR_COMMENT = re.compile(r"""#.*|\b(capacity)["']?:""")
_OWN_KEY = re.compile(r"""(?im)\bterminals?["']?\s*:|^[ \t]*(source|version|name|links) *:""")
_Cost = TypeVar("_Cost", LinkCost, CacheCost)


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
        data = read_bounded(Path(name_or_path), MAX_TOPOLOGY_BYTES)
        return parse_topology(unpack(data, MAX_TOPOLOGY_BYTES), name_or_path)


def parse_topology(data: bytes, origin: str) -> Topology:
    """A checked topology from YAML or JSON. `origin` names the file in messages."""
    with in_file(origin):
        check_size(data, MAX_TOPOLOGY_BYTES)
        text = decode(data)
        try:
            check_not_wrapped(text)
            _check_link_count(text)
            return _topology(parse_document(text), default_name(origin))
        except TopologyError as error:
            if _is_foreign(text):
                error.cause += (
                    ". A topology file is YAML or JSON with source, terminals and links; "
                    "convert a network in another format with `sketchcast import`"
                )
            raise


def default_name(origin: str) -> str:
    """The name of a topology that gives none: that of its file."""
    path = PurePath(origin)
    path = PurePath(path.stem) if path.suffix in SUFFIXES and "." in path.stem else path
    stem = "".join(c for c in path.stem if c.isprintable())
    return stem[:MAX_NAME_LENGTH].strip() or "topology"


def _topology(document: Value, name: str) -> Topology:
    _check_format(document)
    fields = fields_of(document, "the topology", _REQUIRED, _OPTIONAL)
    names = Names()
    source = _node(fields["source"], "source", names)
    terminals = _terminals(fields["terminals"], names)
    cache_cost = CacheCost()
    if "cache_cost" in fields:
        cache_cost = _cost(fields["cache_cost"], "cache_cost", cache_cost)
    caches, own_costs = terminals, dict[str, CacheCost]()
    if "caches" in fields:
        caches, own_costs = _caches(fields["caches"], cache_cost, names)
    rounds, change, scheme, typed_unit = map(fields.get, ("rounds", "change", "scheme", "unit"))
    unit = parse_speed(text_of(typed_unit, "unit"), "unit", typed_unit.line) if typed_unit else None
    amounts = Amounts(unit)
    listed, lines = _links(fields["links"], names, amounts)
    check_roles(source, fields["source"].line, terminals, caches, lines)
    links, notes = direct(listed, lines, source, list(terminals))
    arcs = {(link.tail, link.head): lines[link.tail, link.head] for link in links}
    check_acyclic(arcs)
    check_reached(source, terminals, arcs)
    heads = {head for _, head in arcs}

    cut = smallest_cut(links, source, list(terminals))
    rate = default_rate(cut.capacity)
    if given := fields.get("rate"):
        rate = amounts.read(given, "rate")
        check_rate(rate, cut, given.line)
    return Topology(
        name=_title(fields["name"]) if "name" in fields else name,
        source=source,
        terminals=tuple(terminals),
        links=links,
        rate=rate,
        caches=tuple(node for node in caches if node in heads),
        rounds=_rounds(rounds) if rounds else Topology.rounds,
        change=parse_share(text_of(change, "change"), "change", change.line)
        if change
        else Topology.change,
        cache_cost=cache_cost,
        node_cache_costs={node: cost for node, cost in own_costs.items() if node in heads},
        scheme=keyword_of(scheme, "scheme", get_args(Scheme)) if scheme else Topology.scheme,
        unit=unit,
        notes=(*amounts.notes, *notes),
    )


def default_rate(min_cut: float) -> float:
    """80% of the smallest max-flow, without the noise in its last digits."""
    return float(f"{0.8 * min_cut:.12g}")


def _is_foreign(text: str) -> bool:
    """Whether the text is so unlike a topology file that its faults are beside the point."""
    has_content = re.search(r"^[ \t]*[^\s#]", text, re.MULTILINE) is not None
    return has_content and not _OWN_KEY.search(text)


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
            version = text_of(value, "version")
            if version.removesuffix(".0") != str(FORMAT_VERSION):
                raise TopologyError(
                    f"unknown format version {quote(version)}; this release reads version "
                    f"{FORMAT_VERSION}, so upgrade sketchcast or correct the number",
                    value.line,
                )


def _terminals(value: Value, names: Names) -> dict[str, int]:
    terminals: dict[str, int] = {}
    for entry in value.items if isinstance(value, Items) else [value]:
        add_once(terminals, _node(entry, "a terminal", names), "terminal", entry.line)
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
            add_once(caches, node, "cache", key.line)
            if not is_null(cost):
                costs[node] = _cost(cost, f"the cache cost of {quote(node)}", shared)
    return caches, costs


def _links(value: Value, names: Names, amounts: Amounts) -> tuple[tuple[Link, ...], dict[Arc, int]]:
    if not isinstance(value, Items) or not value.items:
        raise TopologyError(
            "links must be a list; write each as `- {from: a, to: b, capacity: 1}`", value.line
        )
    entries = [
        fields_of(entry, "a link", ("from", "to"), ("capacity", "cost", "delay"))
        for entry in value.items
    ]
    capacities = amounts.capacities(
        [fields.get("capacity") for fields in entries], [entry.line for entry in value.items]
    )
    links = []
    arcs: dict[Arc, int] = {}
    for entry, fields, capacity in zip(value.items, entries, capacities, strict=True):
        link = _link(fields, capacity, names)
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


def _link(fields: dict[str, Value], capacity: float, names: Names) -> Link:
    cost, delay = fields.get("cost"), fields.get("delay")
    return Link(
        tail=_node(fields["from"], "'from'", names),
        head=_node(fields["to"], "'to'", names),
        capacity=capacity,
        cost=_cost(cost, "a link's cost", LinkCost()) if cost else LinkCost(),
        delay=parse_delay(text_of(delay, "delay"), delay.line) if delay else 0.0,
    )


def _cost(value: Value, what: str, base: _Cost) -> _Cost:
    """`linear` or `{kind: linear, weight: 2}`. What is left out stays as in `base`."""
    fields = (
        {"kind": value}
        if isinstance(value, Text)
        else fields_of(value, what, (), ("kind", "weight"))
    )
    changes: dict[str, object] = {}
    if "kind" in fields:
        kinds = get_args(type(base).model_fields["kind"].annotation)
        changes["kind"] = keyword_of(fields["kind"], f"the kind of {what}", kinds)
    elif "weight" in fields and base.kind == "none":
        raise TopologyError(
            f"{what} has a weight but no kind; add `kind: linear` or `kind: quadratic`", value.line
        )
    if "weight" in fields:
        changes["weight"] = number_of(fields["weight"], "weight", zero=True)
    return base.model_copy(update=changes)


def _node(value: Value, what: str, names: Names) -> str:
    if is_null(value):
        raise TopologyError(f"{what} is empty or null; name a node, in quotes", value.line)
    return names.add(text_of(value, what), value.line)


def _rounds(value: Value) -> int:
    rounds = number_of(value, "rounds")
    if not rounds.is_integer() or rounds > MAX_ROUNDS:
        raise TopologyError(
            f"rounds is {rounds:g}; give a whole number from 1 to {MAX_ROUNDS:,}", value.line
        )
    return int(rounds)


def _title(value: Value) -> str:
    name = unicodedata.normalize("NFC", text_of(value, "name")[: 4 * MAX_NAME_LENGTH])
    controls = any(unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") for c in name)
    if not name or len(name) > MAX_NAME_LENGTH or controls:
        raise TopologyError(
            f"the name {quote(name)} is unfit; give one line of up to {MAX_NAME_LENGTH} characters",
            value.line,
        )
    return name
