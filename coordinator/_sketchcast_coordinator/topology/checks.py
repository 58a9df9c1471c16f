"""What makes a network usable: distinct names, no cycle, a way to every node, room for the rate."""

import unicodedata
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter

from _sketchcast_coordinator.topology.errors import TopologyError, listing, quote, suggestion
from _sketchcast_coordinator.topology.flows import Cut, reachable
from _sketchcast_coordinator.topology.model import Arc
from _sketchcast_node.limits import MAX_NODES, MAX_TERMINALS
from _sketchcast_node.names import BadNameError, check_node_name


def folder_key(name: str) -> str:
    """Equal for names that some file system, or a reader's eye, takes for the same."""
    visible = "".join(c for c in name if unicodedata.category(c) != "Cf")
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", visible).casefold())


class Names:
    """The node names of one file. Each becomes a folder, so no two may pass for one another."""

    def __init__(self) -> None:
        self._accepted: dict[str, str] = {}
        self._first: dict[str, tuple[str, int]] = {}

    def add(self, typed: str, line: int) -> str:
        """The name with its accents composed, as most keyboards type them."""
        if typed in self._accepted:
            return self._accepted[typed]
        try:
            name = check_node_name(unicodedata.normalize("NFC", typed[:1000]))
        except BadNameError as error:
            raise TopologyError(str(error), line) from None
        other, other_line = self._first.setdefault(folder_key(name), (typed, line))
        if other != typed:
            if other.casefold() == typed.casefold():
                fault = f"{quote(typed)} and {quote(other)} (line {other_line}) differ only in case"
            else:
                fault = f"{typed!a} and {other!a} (line {other_line}) differ only in Unicode form"
            raise TopologyError(
                f"the node names {fault}, so they could share a folder; "
                "spell them alike if they are one node, or else rename one",
                line,
            )
        if len(self._first) > MAX_NODES:
            raise TopologyError(
                f"more than the limit of {MAX_NODES:,} nodes; use a smaller network", line
            )
        self._accepted[typed] = name
        return name


def check_roles(
    source: str,
    source_line: int,
    terminals: Mapping[str, int],
    caches: Mapping[str, int],
    arcs: Mapping[Arc, int],
) -> None:
    """Refuse roles for nodes that cannot have them. The mappings give the line of each key."""
    nodes = dict.fromkeys(end for arc in arcs for end in arc)
    roles = (("source", {source: source_line}), ("terminal", terminals), ("cache", caches))
    for role, lines in roles:
        for node, line in lines.items():
            if node not in nodes:
                hint = " (a list needs brackets: [a, b])" if "," in node else ""
                raise TopologyError(
                    f"unknown node: no link has the {role} {quote(node)}"
                    f"{hint or suggestion(node, nodes)}; correct the name or add a link",
                    line,
                )
            if node == source and role != "source":
                raise TopologyError(
                    f"the source {quote(node)} cannot also be a {role}; take it out of {role}s",
                    line,
                )
    if len(terminals) > MAX_TERMINALS:
        raise TopologyError(
            f"more than the limit of {MAX_TERMINALS} terminals; name fewer",
            list(terminals.values())[MAX_TERMINALS],
        )


def check_rate(rate: float, cut: Cut, line: int | None) -> None:
    # The margin keeps 0.3 from passing under a cut of 0.1 + 0.2.
    if rate >= cut.capacity * (1 - 1e-12):
        links = [f"{link.tail} -> {link.head} ({link.capacity:.12g})" for link in cut.links]
        raise TopologyError(
            f"the rate {rate:.12g} is not below the min-cut of {cut.capacity:.12g} to the terminal "
            f"{quote(cut.terminal)}, across {listing(links)}; "
            "lower the rate or raise the capacity of that cut",
            line,
        )


def check_acyclic(arcs: Mapping[Arc, int]) -> None:
    sorter: TopologicalSorter[str] = TopologicalSorter()
    for tail, head in arcs:
        sorter.add(head, tail)
    try:
        sorter.prepare()
    except CycleError as error:
        ring: list[str] = error.args[1][:-1]
        # The link that was written last closes the cycle, and is the likeliest mistake.
        start = max(range(len(ring)), key=lambda i: arcs[ring[i - 1], ring[i]])
        ring = ring[start:] + ring[:start]
        raise TopologyError(
            f"the link {ring[-1]} -> {ring[0]} closes the cycle "
            f"{listing([*ring, ring[0]], joint=' -> ')}; remove or reverse one of its links",
            arcs[ring[-1], ring[0]],
        ) from None


def check_reached(source: str, terminals: Mapping[str, int], arcs: Mapping[Arc, int]) -> None:
    reached = reachable(arcs, [source])
    heads = {head for _, head in arcs}
    for (tail, head), line in arcs.items():
        if head == source:
            raise TopologyError(
                f"the link {tail} -> {head} leads into the source; remove or reverse it", line
            )
    # Without cycles, every node that is not reached lies at or behind one that no link enters.
    for (tail, _), line in arcs.items():
        if tail != source and tail not in heads:
            behind = reachable(arcs, [tail]) - reached
            lost = next((node for node in terminals if node in behind), None)
            victim = f"node {quote(tail)}" if lost is None else f"terminal {quote(lost)}"
            raise TopologyError(
                f"the {victim} is unreachable from the source {quote(source)}, as no link leads "
                f"to {quote(tail)}{suggestion(tail, sorted(heads - behind - set(terminals)))}; "
                "add one or correct the name",
                line,
            )
