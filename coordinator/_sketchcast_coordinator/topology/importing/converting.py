"""Turn a foreign graph, a source and terminals into a topology, and tell what that took."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from _sketchcast_coordinator.topology.checks import folder_key
from _sketchcast_coordinator.topology.errors import TopologyError, counted, listing, quote
from _sketchcast_coordinator.topology.flows import reachable, smallest_cut
from _sketchcast_coordinator.topology.importing.capacities import measure
from _sketchcast_coordinator.topology.importing.graph import Graph
from _sketchcast_coordinator.topology.importing.naming import Finder, name_nodes
from _sketchcast_coordinator.topology.model import Arc, Link, Topology
from _sketchcast_coordinator.topology.orienting import orient
from _sketchcast_coordinator.topology.reading import default_rate
from _sketchcast_node.limits import MAX_LINKS, MAX_NODES, MAX_TERMINALS


@dataclass(frozen=True)
class Request:
    name: str
    source: str
    terminals: Sequence[str]  # each one a comma-separated list
    capacity_key: str | None = None
    default_capacity: str | None = None
    directed: bool | None = None  # None goes by the file


@dataclass(frozen=True)
class NodeRow:
    id: str
    name: str
    links: int
    part: int  # of the network; 1 is the largest


def convert(graph: Graph, request: Request) -> tuple[Topology, list[str]]:
    """The topology, and a note for each liberty that was taken with the input."""
    names = name_nodes(graph.labels)
    source, terminals = _roles(graph, names, request)
    measured = measure(graph, request.capacity_key, request.default_capacity, request.directed)
    arcs = {(names[a], names[b]): capacity for (a, b), capacity in measured.arcs.items()}
    reached = reachable(arcs, [source])
    _check_reached(source, terminals, reached, list(arcs))
    # Sorted, so that the result does not depend on the order of the file's rows.
    usable = [Link(*arc, capacity) for arc, capacity in sorted(arcs.items()) if arc[0] in reached]
    links = orient(usable, source, terminals)
    min_cut = smallest_cut(links, source, terminals).capacity
    topology = Topology(
        name=request.name,
        source=source,
        terminals=terminals,
        links=tuple(links),
        rate=default_rate(min_cut),
        caches=terminals,
        unit=measured.unit,
    )
    if len(topology.nodes) > MAX_NODES or len(links) > MAX_LINKS:
        raise TopologyError(
            f"{len(topology.nodes):,} nodes and {len(links):,} links lead to these terminals, over "
            f"the limit of {MAX_NODES:,} and {MAX_LINKS:,}; choose fewer or nearer terminals"
        )

    notes = [*graph.notes, *measured.notes, *_renamed(graph, names, topology)]
    if apart := [name for name in names.values() if name not in reached]:
        notes.append(f"left out {_some(apart)} that the source cannot reach: {listing(apart, 5)}")
    if idle := sorted(reached - set(topology.nodes)):
        notes.append(f"left out {_some(idle)} on no way to a terminal: {listing(idle, 5)}")
    bound = smallest_cut(usable, source, terminals).capacity
    suffix = " Mbit/s" if topology.unit else ""
    notes.append(
        f"kept {_some(topology.nodes)} and {counted(len(links), 'link')}; "
        f"the min-cut is {min_cut:g}{suffix}"
        + (f" ({bound:g} if cycles were allowed)" if bound > min_cut * (1 + 1e-9) else "")
        + ", and the rate is 80% of it"
    )
    return topology, notes


def list_nodes(graph: Graph) -> list[NodeRow]:
    """What a user needs in order to choose a source and terminals."""
    arcs = [(edge.tail, edge.head) for edge in graph.edges if edge.tail != edge.head]
    degree = Counter(end for arc in arcs for end in arc)
    parts = {node: [node] for node in graph.labels}
    for tail, head in arcs:
        small, large = sorted((parts[tail], parts[head]), key=len)
        if small is not large:
            large += small
            parts.update(dict.fromkeys(small, large))
    sizes = Counter(part[0] for part in parts.values())
    number = {first: i + 1 for i, (first, _) in enumerate(sizes.most_common())}
    names = name_nodes(graph.labels)
    return [NodeRow(node, names[node], degree[node], number[parts[node][0]]) for node in names]


def _roles(graph: Graph, names: dict[str, str], request: Request) -> tuple[str, tuple[str, ...]]:
    finder = Finder(graph.labels, names)
    source = names[finder.one(request.source, "source")]
    terminals = tuple(names[node] for node in finder.several(request.terminals, "terminal"))
    if not 1 <= len(terminals) <= MAX_TERMINALS:
        raise TopologyError(f"{len(terminals)} terminals are named; name 1 to {MAX_TERMINALS}")
    if source in terminals:
        raise TopologyError(
            f"the source {quote(source)} cannot also be a terminal; take it out of --terminals"
        )
    return source, terminals


def _check_reached(
    source: str, terminals: Sequence[str], reached: set[str], arcs: Sequence[Arc]
) -> None:
    for terminal in terminals:
        if terminal in reached:
            continue
        fault = f"the terminal {quote(terminal)} is unreachable from the source {quote(source)}"
        if terminal in reachable([*arcs, *((head, tail) for tail, head in arcs)], [source]):
            raise TopologyError(
                f"{fault} along the file's one-way links; --undirected lets them run both ways"
            )
        raise TopologyError(
            f"{fault}, as they lie in disconnected parts; choose nodes of one part (see --list)"
        )


def _renamed(graph: Graph, names: dict[str, str], topology: Topology) -> list[str]:
    kept = set(topology.nodes)
    changed = [
        name
        for node, name in names.items()
        if name in kept and folder_key(name) != folder_key(graph.labels[node] or node)
    ]
    if not changed:
        return []
    why = "whose label is repeated or unfit for a folder"
    return [f"renamed {_some(changed)} {why}: {listing(changed, 5)}"]


def _some(nodes: Sequence[str]) -> str:
    return counted(len(nodes), "node")
