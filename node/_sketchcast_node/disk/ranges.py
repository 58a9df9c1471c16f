"""Sets of byte offsets, as sorted lists of (start, stop) that neither overlap nor touch."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from operator import itemgetter

Ranges = list[tuple[int, int]]


def union(spans: Iterable[tuple[int, int]]) -> Ranges:
    merged: Ranges = []
    for start, stop in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(stop, merged[-1][1])
        elif start < stop:
            merged.append((start, stop))
    return merged


def minus(ranges: Ranges, others: Ranges) -> Ranges:
    left: Ranges = []
    index = 0
    for start, stop in ranges:
        while index < len(others) and others[index][0] < stop:
            low, high = others[index]
            if low > start:
                left.append((start, low))
            start = max(start, high)
            if high > stop:
                break
            index += 1
        if start < stop:
            left.append((start, stop))
    return left


def total(ranges: Ranges) -> int:
    return sum(stop - start for start, stop in ranges)


def within(ranges: Ranges, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """The parts of `ranges` that lie between two offsets."""
    index = bisect_right(ranges, start, key=itemgetter(1))
    while index < len(ranges) and ranges[index][0] < stop:
        yield max(start, ranges[index][0]), min(stop, ranges[index][1])
        index += 1


def add(ranges: Ranges, start: int, stop: int) -> None:
    """Append a range. The list stays a set of ranges only if they come in order."""
    if ranges and ranges[-1][1] == start:
        ranges[-1] = ranges[-1][0], stop
    elif start < stop:
        ranges.append((start, stop))
