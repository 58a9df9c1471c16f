"""Direct the links that a topology file lists both ways, as the import does."""

from collections.abc import Mapping, Sequence

from _sketchcast_coordinator.topology.checks import check_acyclic
from _sketchcast_coordinator.topology.errors import TopologyError, counted, listing, quote
from _sketchcast_coordinator.topology.flows import reachable
from _sketchcast_coordinator.topology.model import Arc, Link
from _sketchcast_coordinator.topology.orienting import orient


def direct(
    links: Sequence[Link], lines: Mapping[Arc, int], source: str, terminals: Sequence[str]
) -> tuple[tuple[Link, ...], list[str]]:
    """The links that remain, and notes on the rest. A file with no two-way link stays as it is."""
    two_way = {arc for arc in lines if arc[::-1] in lines}
    if not two_way:
        return tuple(links), []
    # A cycle of links that each go only one way is more likely a slip than a design.
    check_acyclic({arc: line for arc, line in lines.items() if arc not in two_way})
    reached = reachable(lines, [source])
    for (tail, _), line in lines.items():
        if tail not in reached:
            raise TopologyError(
                f"the node {quote(tail)} is unreachable from the source {quote(source)}; "
                "add a link to it or correct the name",
                line,
            )
    kept = orient(sorted(links, key=lambda link: (link.tail, link.head)), source, terminals)
    arcs = [(link.tail, link.head) for link in kept]
    notes = [
        f"directed the {counted(len(two_way) // 2, 'link')} that the file lists both ways away "
        f"from the source, and kept {_listed([arc for arc in arcs if arc in two_way]) or 'none'}"
    ]
    if unused := sorted(lines.keys() - two_way - set(arcs)):
        notes.append(f"left out {_listed(unused)}, which would then lead back or to no terminal")
    if idle := sorted(reached - {end for arc in arcs for end in arc}):
        notes.append(
            f"left out {listing(idle)}, on no way to a terminal; "
            "a node that should keep a copy goes in `terminals`"
        )
    return tuple(kept), notes


def _listed(arcs: Sequence[Arc]) -> str:
    return listing([f"{tail} -> {head}" for tail, head in arcs])
