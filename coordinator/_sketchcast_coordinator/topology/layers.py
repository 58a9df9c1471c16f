"""Arrange a network in layers, by Sugiyama's method, so that every link points the same way."""

import bisect
import random
from collections import defaultdict
from dataclasses import dataclass
from graphlib import TopologicalSorter
from itertools import pairwise
from statistics import fmean

from _sketchcast_coordinator.topology.model import Topology

Point = tuple[int, float]  # a layer's number, and a height in units of the gap between two nodes

# A place in a layer is a node, or the bend of a link that passes through: (tail, head, layer).
_Place = str | tuple[str, str, int]
_Order = list[list[_Place]]
_Neighbours = dict[_Place, list[_Place]]

_MAX_BENDS = 20_000  # past this, links that skip layers run straight
_EFFORT = 4_000  # pieces of links times starts
_BEND_HEIGHT = 0.5


@dataclass(frozen=True)
class Layout:
    positions: dict[str, Point]
    routes: dict[tuple[str, str], list[Point]]  # from tail to head, around the nodes between


def layout(topology: Topology) -> Layout:
    """Layers by the longest distance from the source, with few crossings and straight links."""
    grid = _Grid(topology)
    order = grid.untangled()
    heights = grid.heights(order)
    points = {place: (x, heights[place]) for x, layer in enumerate(order) for place in layer}
    return Layout(
        positions={node: points[node] for node in topology.nodes},
        routes={arc: [points[place] for place in chain] for arc, chain in grid.chains.items()},
    )


def _depths(topology: Topology) -> dict[str, int]:
    tails: dict[str, list[str]] = {node: [] for node in topology.nodes}
    for link in topology.links:
        tails[link.head].append(link.tail)
    depth: dict[str, int] = {}
    for node in TopologicalSorter(tails).static_order():
        depth[node] = max((depth[tail] + 1 for tail in tails[node]), default=0)
    return depth


class _Grid:
    """The network with its long links cut into pieces that join adjacent layers."""

    def __init__(self, topology: Topology) -> None:
        depth = _depths(topology)
        self.first_order: _Order = [[] for _ in range(max(depth.values()) + 1)]
        for node in topology.nodes:
            self.first_order[depth[node]].append(node)
        self.chains: dict[tuple[str, str], list[_Place]] = {}
        self.before: _Neighbours = defaultdict(list)
        self.after: _Neighbours = defaultdict(list)
        bent = sum(depth[k.head] - depth[k.tail] - 1 for k in topology.links) <= _MAX_BENDS
        for link in topology.links:
            skipped = range(depth[link.tail] + 1, depth[link.head])
            bends = [(link.tail, link.head, layer) for layer in skipped] if bent else []
            chain = self.chains[link.tail, link.head] = [link.tail, *bends, link.head]
            for bend in bends:
                self.first_order[bend[2]].append(bend)
            if bent or not skipped:
                for left, right in pairwise(chain):
                    self.after[left].append(right)
                    self.before[right].append(left)

    def untangled(self) -> _Order:
        """The best order that sweeps reach from a few starts, always the same for one network."""
        shuffler = random.Random(0)
        order = [list(layer) for layer in self.first_order]
        best, fewest = self.first_order, self._crossings(order)
        pieces = sum(map(len, self.after.values()))
        for _ in range(min(1 + _EFFORT // max(pieces, 1), 24)):
            for sweep in range(6):
                if fewest == 0:
                    return best
                self._sweep(order, forwards=sweep % 2 == 0)
                if pieces <= _EFFORT:
                    self._swap_pairs(order)
                if (crossings := self._crossings(order)) < fewest:
                    best, fewest = [list(layer) for layer in order], crossings
            for layer in order:
                shuffler.shuffle(layer)
        return best

    def heights(self, order: _Order) -> dict[_Place, float]:
        """Move each layer towards its neighbours, again and again, keeping its order."""
        height: dict[_Place, float] = {place: 0.0 for layer in order for place in layer}
        for sweep in range(30):
            for layer in order[:: -1 if sweep % 2 else 1]:
                wishes = [
                    fmean(height[n] for n in self.before[place] + self.after[place] or [place])
                    for place in layer
                ]
                height.update(zip(layer, _spread(layer, wishes), strict=True))
        return height

    def _sweep(self, order: _Order, forwards: bool) -> None:
        """Sort each layer by the mean rank of its neighbours in the layer just done."""
        neighbours = self.before if forwards else self.after
        for done, layer in pairwise(order if forwards else order[::-1]):
            rank = _ranks(done)
            slots = [i for i, place in enumerate(layer) if neighbours[place]]
            movers = sorted(
                (layer[i] for i in slots), key=lambda p: fmean([rank[n] for n in neighbours[p]])
            )
            for slot, place in zip(slots, movers, strict=True):
                layer[slot] = place

    def _swap_pairs(self, order: _Order) -> None:
        """Swap adjacent places wherever that adds no crossing; ties let a place drift on."""
        rank = {place: i for layer in order for i, place in enumerate(layer)}
        for layer in order:
            for i in range(len(layer) - 1):
                upper, lower = layer[i : i + 2]
                saved = sum(
                    (rank[a] > rank[b]) - (rank[a] < rank[b])
                    for side in (self.before, self.after)
                    for a in side[upper]
                    for b in side[lower]
                )
                if saved >= 0:
                    layer[i : i + 2] = lower, upper
                    rank[lower], rank[upper] = i, i + 1

    def _crossings(self, order: _Order) -> int:
        count = 0
        for left, right in pairwise(order):
            rank = _ranks(right)
            ends: list[int] = []
            for place in left:
                for end in sorted(rank[n] for n in self.after[place]):
                    count += len(ends) - bisect.bisect_right(ends, end)
                    bisect.insort(ends, end)
        return count


def _ranks(layer: list[_Place]) -> dict[_Place, int]:
    return {place: i for i, place in enumerate(layer)}


def _spread(layer: list[_Place], wishes: list[float]) -> list[float]:
    """The heights nearest to the wishes that leave each place its room (an isotonic regression)."""
    sizes = [1.0 if isinstance(place, str) else _BEND_HEIGHT for place in layer]
    offsets = [0.0]
    for upper, lower in pairwise(sizes):
        offsets.append(offsets[-1] + (upper + lower) / 2)
    blocks: list[tuple[float, int]] = []  # the mean and the length of each run that moves as one
    for wish, offset in zip(wishes, offsets, strict=True):
        mean, length = wish - offset, 1
        while blocks and blocks[-1][0] > mean:
            other, more = blocks.pop()
            mean, length = (mean * length + other * more) / (length + more), length + more
        blocks.append((mean, length))
    bases = (mean for mean, length in blocks for _ in range(length))
    return [base + offset for base, offset in zip(bases, offsets, strict=True)]
