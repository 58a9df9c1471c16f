"""Direct a network's links away from the source, with no cycle and as much max-flow as is found.

Any order of the nodes gives an acyclic network: keep the links that point forwards. The order by
hops from the source is the first try, but it spoils detours, which max-flow needs. So further
orders follow the terminals' own maximum flows, and heed most the terminals that fell short before.
"""

import heapq
import math
import random
from collections import defaultdict
from collections.abc import Mapping, Sequence

from _sketchcast_coordinator.topology.flows import Flow, reachable
from _sketchcast_coordinator.topology.model import Arc, Link

_EFFORT = 600_000  # links times terminals times tries
_MAX_TRIES = 60


def orient(links: Sequence[Link], source: str, terminals: Sequence[str]) -> list[Link]:
    """The links that lead on towards a terminal, from the source outwards.

    Every tail must be reachable from the source, and so must every terminal.
    """
    links = [link for link in links if link.head != source]
    hops = _hops(links, source)
    bounds = _max_flows(links, source, terminals)
    best = _forwards(links, source, terminals, hops, guide={})
    flows = _max_flows(best, source, terminals)
    best_score = _score(flows, bounds)
    shuffler = random.Random(0)
    weights = dict.fromkeys(terminals, 1.0)
    for attempt in range(min(_MAX_TRIES, 2 + _EFFORT // (len(links) * len(terminals)))):
        if best_score == _score(bounds, bounds):
            break
        # Every other try asks only for the common rate, which leaves the terminals less to dispute.
        enough = min(bounds.values()) if attempt % 2 else math.inf
        for terminal in terminals:
            weights[terminal] *= min(bounds[terminal], enough) / min(flows[terminal], enough)
        heaviest = max(weights.values())
        weights = {terminal: max(w / heaviest, 1e-3) for terminal, w in weights.items()}
        guide = _guide(shuffler.sample(links, len(links)), source, weights, enough)
        tried = _forwards(links, source, terminals, hops, guide)
        flows = _max_flows(tried, source, terminals)
        if (score := _score(flows, bounds)) > best_score:
            best, best_score = tried, score
    return best


def _score(flows: Mapping[str, float], bounds: Mapping[str, float]) -> tuple[float, float]:
    """Ranks a try by its smallest max-flow, then by all of them. Rounding hides float noise."""
    common = min(flows.values()) / min(bounds.values())
    return round(common, 9), round(sum(flows[t] / bounds[t] for t in flows), 9)


def _max_flows(links: Sequence[Link], source: str, terminals: Sequence[str]) -> dict[str, float]:
    flow = Flow(links, source)
    return {terminal: flow.fill(terminal) for terminal in terminals}


def _hops(links: Sequence[Link], source: str) -> dict[str, int]:
    heads = _heads(links)
    hops = {source: 0}
    queue = [source]
    for node in queue:
        for head in heads[node]:
            if head not in hops:
                hops[head] = hops[node] + 1
                queue.append(head)
    return hops


def _heads(links: Sequence[Link]) -> dict[str, list[str]]:
    heads = defaultdict(list)
    for link in links:
        heads[link.tail].append(link.head)
    return heads


def _guide(
    links: Sequence[Link], source: str, weights: Mapping[str, float], enough: float
) -> dict[Arc, float]:
    """How much the terminals' flows want each link to point this way and not the other."""
    flow = Flow(links, source)
    wish: dict[Arc, float] = defaultdict(float)
    for terminal, weight in weights.items():
        total = flow.fill(terminal, enough)
        for link, amount in zip(links, flow.carried(), strict=True):
            if amount:
                wish[link.tail, link.head] += weight * amount / total
    net = {(tail, head): w - wish.get((head, tail), 0.0) for (tail, head), w in wish.items()}
    return {arc: w for arc, w in net.items() if w > 0}


def _forwards(
    links: Sequence[Link],
    source: str,
    terminals: Sequence[str],
    hops: Mapping[str, int],
    guide: Mapping[Arc, float],
) -> list[Link]:
    """Order the nodes from the source outwards, and keep the links that point forwards.

    Each step takes the reached node that leaves the least of `guide` pointing backwards.
    """
    heads = _heads(links)
    awaited: dict[str, float] = defaultdict(float)  # the guide into a node from unplaced ones
    for (_, head), wish in guide.items():
        awaited[head] += wish
    ends = set(terminals)
    rank: dict[str, int] = {}
    frontier = [(0.0, 0, False, source)]
    while frontier:
        node = heapq.heappop(frontier)[-1]
        if node in rank:
            continue
        rank[node] = len(rank)
        for head in heads[node]:
            if head not in rank:
                awaited[head] -= guide.get((node, head), 0.0)
                heapq.heappush(frontier, (round(awaited[head], 9), hops[head], head in ends, head))
    forwards = [link for link in links if rank[link.tail] < rank[link.head]]
    useful = reachable(((link.head, link.tail) for link in forwards), terminals)
    kept = (link for link in forwards if link.head in useful)
    return sorted(kept, key=lambda link: (rank[link.tail], rank[link.head]))
