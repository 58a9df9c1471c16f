"""Write a topology as YAML that reads back equal, and that other YAML readers take alike."""

import re

from _sketchcast_coordinator.topology.model import FORMAT_VERSION, Link, Topology
from _sketchcast_coordinator.topology.quantities import format_delay, format_number, format_speed
from _sketchcast_node.planning.view import CacheCost, LinkCost

_PLAIN = re.compile(r"[^\W\d_][\w.-]*(?: [\w.-]+)*|0|[1-9][0-9]{0,14}")
_RESERVED = frozenset(("null", "true", "false", "yes", "no", "y", "n", "on", "off"))


def dump_topology(topology: Topology) -> str:
    own = topology.node_cache_costs
    caches = (
        f"{{{_name(node)}: {_cost(own[node])}}}" if node in own else _name(node)
        for node in topology.caches
    )
    lines = [
        f"version: {FORMAT_VERSION}",
        f"name: {_name(topology.name)}",
        f"source: {_name(topology.source)}",
        f"terminals: [{', '.join(map(_name, topology.terminals))}]",
        f"rate: {format_number(topology.rate)}",
        f"rounds: {topology.rounds}",
        f"change: {format_number(topology.change)}",
        f"caches: [{', '.join(caches)}]",
        f"cache_cost: {_cost(topology.cache_cost)}",
        f"scheme: {topology.scheme}",
        *([] if topology.unit is None else [f"unit: {format_speed(topology.unit)}"]),
        "links:",
        *(f"  - {_link(link)}" for link in topology.links),
    ]
    return "\n".join(lines) + "\n"


def quoted(text: str) -> str:
    """Any text as a scalar of one printable line."""
    return '"' + "".join(map(_escape, text)) + '"'


def _link(link: Link) -> str:
    fields = [
        f"from: {_name(link.tail)}",
        f"to: {_name(link.head)}",
        f"capacity: {format_number(link.capacity)}",
    ]
    if link.cost != LinkCost():
        fields.append(f"cost: {_cost(link.cost)}")
    if link.delay:
        fields.append(f"delay: {format_delay(link.delay)}")
    return f"{{{', '.join(fields)}}}"


def _cost(cost: LinkCost | CacheCost) -> str:
    return f"{{kind: {cost.kind}, weight: {format_number(cost.weight)}}}"


def _name(name: str) -> str:
    if _PLAIN.fullmatch(name) and name.casefold() not in _RESERVED:
        return name
    return quoted(name)


def _escape(character: str) -> str:
    if character in '"\\':
        return "\\" + character
    return character if character.isprintable() else f"\\U{ord(character):08X}"
