"""Warnings about a network that works, but probably not as its author expects."""

from collections.abc import Iterator

from _sketchcast_coordinator.topology.errors import listing
from _sketchcast_coordinator.topology.flows import Flow, reachable, smallest_cut
from _sketchcast_coordinator.topology.model import Topology
from _sketchcast_coordinator.topology.quantities import format_speed

_MUCH_FASTER = 5  # times the smallest min-cut


def advice(topology: Topology) -> list[str]:
    """Whole lines, each starting with `Note:` or `Warning:`. It may take seconds at the limits."""
    warnings = (*_without_storage(topology), *_dead_ends(topology), *_bottleneck(topology))
    return [
        *(f"Note: {note}." for note in topology.notes),
        *(f"Warning: {warning}." for warning in warnings),
    ]


def _without_storage(topology: Topology) -> Iterator[str]:
    if bare := [node for node in topology.terminals if node not in topology.caches]:
        who, them = ("terminal", "it") if len(bare) == 1 else ("terminals", "them")
        yield (
            f"the {who} {listing(bare)} will get whole files at every version, since `caches` "
            f"leaves {them} out; add {them} to `caches`"
        )


def _dead_ends(topology: Topology) -> Iterator[str]:
    useful = reachable(((link.head, link.tail) for link in topology.links), topology.terminals)
    if idle := [node for node in topology.nodes if node not in useful]:
        what = "leads to no terminal and gets" if len(idle) == 1 else "lead to no terminal and get"
        yield f"{listing(idle)} {what} no files; a node that should keep a copy goes in `terminals`"


def _bottleneck(topology: Topology) -> Iterator[str]:
    cut = smallest_cut(topology.links, topology.source, topology.terminals)
    flow, enough = Flow(topology.links, topology.source), _MUCH_FASTER * cut.capacity
    faster = next((node for node in topology.terminals if flow.fill(node, enough) >= enough), None)
    if faster is None:
        return

    def amount(capacity: float) -> str:
        if topology.unit is None:
            return f"{capacity:g}"
        return format_speed(float(f"{capacity * topology.unit:.6g}"))

    links = listing([f"{link.tail} -> {link.head}" for link in cut.links])
    what = f"the link {links} sets" if len(cut.links) == 1 else f"the links {links} set"
    yield (
        f"{what} the rate for all terminals: {cut.terminal} can take only {amount(cut.capacity)}, "
        f"while {faster} could take {amount(flow.fill(faster))}; if that holds the others "
        f"up, serve {cut.terminal} from a cluster of its own"
    )
