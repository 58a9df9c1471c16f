"""How far a terminal is behind the source, in versions and in time."""

from bisect import bisect_right
from collections.abc import Mapping

from _sketchcast_coordinator.service.mirror import Mirror
from _sketchcast_node.delivery.policy import takes
from _sketchcast_node.protocol.rest import FileStatus

_MOST_TIMES = 64  # of one name

# For each name, versions in ascending order, each with the time when it was first heard of.
Times = dict[str, list[tuple[int, float]]]


def behind(
    terminal: Mirror, only: tuple[str, ...], newest: Mapping[str, FileStatus]
) -> dict[str, int]:
    """The names whose newest version the terminal is not known to hold, and by how many."""
    return {
        name: max(1, wanted.newest - ((file and file.version) or 0))
        for name, wanted in newest.items()
        if not holds(file := terminal.file(name), wanted) and takes(only, name)
    }


def holds(file: FileStatus | None, wanted: FileStatus) -> bool:
    """Whether a terminal's `file` is the source's `wanted`. Having none satisfies a removal."""
    if file is None or (wanted.kind == "removed" and file.kind == "removed" and not file.error):
        return wanted.kind == "removed" and (file is None or file.state == "current")
    # A source whose own copy is damaged has no digest to compare.
    is_same = file.version == wanted.newest and wanted.digest in (None, file.digest)
    return is_same and file.state == "current"


class Timeline:
    """When the source got each version. A terminal has lagged since the first one that it lacks."""

    def __init__(self, times: Times) -> None:
        self.times = times

    def note(self, newest: Mapping[str, FileStatus], now: float) -> None:
        self.times = {name: self.times.get(name, []) for name in newest}
        for name, times in self.times.items():
            version = newest[name].newest
            if times and times[-1][0] > version:  # a source that was wiped
                times.clear()
            if not times or times[-1][0] < version:
                times.append((version, now))
            if len(times) > _MOST_TIMES:
                _thin(times, now)

    def since(self, name: str, versions_behind: int) -> float | None:
        if not (times := self.times.get(name)):
            return None
        first_lacked = times[-1][0] - versions_behind + 1
        return times[max(0, bisect_right(times, first_lacked, key=lambda t: t[0]) - 1)][1]


def _thin(times: list[tuple[int, float]], now: float) -> None:
    """Drop the entry whose neighbours are closest in time, compared with its age.

    A lag is then overstated by only a small share of itself.
    """

    def error(i: int) -> float:
        return (times[i + 1][1] - times[i - 1][1]) / (now - times[i][1] + 1e-3)

    del times[min(range(1, len(times) - 1), key=error)]
