"""What a node already has that could help with a new file: an equal file, or a similar one."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from _sketchcast_node.folders.listing import CONTENT, Listing, Member, split
from _sketchcast_node.folders.questions import DIGEST_BYTES, LARGE_BYTES

Numbers = NDArray[np.intp]

_MOST_CANDIDATES = 50_000
_MOST_NEIGHBOURS = 4096
_SIZE_FACTOR = 4  # files whose sizes differ by more are not taken for versions of each other


class Holdings:
    """A listing's files, to be looked up by digest."""

    def __init__(self, listing: Listing) -> None:
        self.listing = listing
        self.contents = np.frombuffer(listing.contents(), np.uint8).reshape(-1, CONTENT.size)
        self.sizes = self.contents[:, :8].copy().view("<i8")[:, 0]
        self._digests = self.contents[:, -DIGEST_BYTES:]
        self._sorted: dict[int, tuple[NDArray[np.uint64], Numbers]] = {}

    def find(self, tags: bytes | bytearray, width: int) -> Numbers:
        """For each tag, a file whose digest starts with it, or -1."""
        wanted = np.frombuffer(tags, np.uint8).reshape(-1, width)
        if not len(self.contents):
            return np.full(len(wanted), -1)
        # Most files have kept their numbers, counted from the start or from the end.
        found, open_ = np.full(len(wanted), -1), np.arange(len(wanted))
        own, sought = _whole(self._digests[:, :width]), _whole(wanted)
        for shift in 0, len(own) - len(wanted):
            guesses = (open_ + shift).clip(0, len(own) - 1)
            is_right = own[guesses] == sought[open_]
            found[open_[is_right]], open_ = guesses[is_right], open_[~is_right]
        keys, numbers = self._index(min(width, 8))
        guesses = numbers[keys.searchsorted(_keys(wanted[open_, :8])).clip(max=len(keys) - 1)]
        found[open_] = np.where(own[guesses] == sought[open_], guesses, -1)
        return found

    def unused(self, found: Numbers) -> NDArray[np.bool_]:
        """For each file, whether its content is that of none of the files that `find` found."""
        keys, numbers = self._index(8)
        is_used = np.zeros(len(keys), bool)
        is_used[found[found >= 0]] = True
        content = np.cumsum(np.diff(keys, prepend=keys[:1]) != 0)  # equal files lie together
        is_used[numbers] = (np.bincount(content, is_used[numbers]) > 0)[content]
        return ~is_used

    def with_digest(self, digest: bytes) -> Numbers:
        """All files with this content, unless another's digest starts with the same 8 bytes."""
        keys, numbers = self._index(8)
        key = np.uint64(int.from_bytes(digest[:8], "little"))
        return numbers[keys.searchsorted(key) : keys.searchsorted(key, "right")]

    def _index(self, width: int) -> tuple[NDArray[np.uint64], Numbers]:
        if width not in self._sorted:
            keys = _keys(self._digests[:, :width])
            order = np.argsort(keys)
            self._sorted[width] = keys[order], order
        return self._sorted[width]


class Likenesses:
    """Guesses, from names and sizes alone, which old files a new file resembles.

    A wrong guess costs only bytes. `found` are the old files that the new version has too. One of
    the others may have been renamed and edited.
    """

    def __init__(self, holdings: Holdings, found: Numbers) -> None:
        self._old, self._sizes = holdings.listing, holdings.sizes
        self._holdings, self._found = holdings, found
        self._folder: tuple[bytes | None, dict[bytes, int]] = None, {}

    def _same_path(self, path: bytes) -> Member | None:
        folder, name = split(path)
        if self._folder[0] != folder:
            numbers = self._old.numbers_in(folder)
            names = self._old.folders[folder].file_names() if numbers else []
            self._folder = folder, dict(zip(names, numbers, strict=True))
        number = self._folder[1].get(name)
        return None if number is None else self._old.member(number)

    def predecessor(self, new: Member) -> Member | None:
        """The old file at this path, or else the one of about its size whose path is most alike."""
        if not len(self._sizes):
            return None
        found = self._same_path(new.path) or self._dropped.closest(new)
        return found or (self._large.closest(new) if new.size >= LARGE_BYTES else None)

    def large_files(self) -> list[Member]:
        """Those that could be the predecessor of a large file."""
        return self._large.members

    def neighbours(self, paths: Iterable[bytes], taken: Sequence[int], room: int) -> list[Member]:
        """More old files, up to `room` bytes: the unused ones, then those nearest to `paths`."""
        anchors = np.array(sorted({self._anchor(split(path)[0]) for path in paths}))
        is_free = (self._sizes > 0) & (self._sizes < min(room, LARGE_BYTES))
        is_free[list(taken)] = False
        numbers = np.flatnonzero(is_free)
        after = np.searchsorted(anchors, numbers).clip(max=len(anchors) - 1)
        distance = np.minimum(abs(anchors[after] - numbers), abs(anchors[after - 1] - numbers))
        best = numbers[np.lexsort((distance, ~self._unused[numbers]))[:_MOST_NEIGHBOURS]]
        chosen = np.sort(best[np.cumsum(self._sizes[best]) <= room])
        return [self._old.member(number) for number in chosen.tolist()]

    def _anchor(self, folder: bytes) -> int:
        while folder not in self._old.folders:
            folder = split(folder)[0]
        numbers = self._old.numbers_in(folder)
        return (numbers.start + numbers.stop) // 2

    @cached_property
    def _unused(self) -> NDArray[np.bool_]:
        return self._holdings.unused(self._found)

    @cached_property
    def _dropped(self) -> "_Pool":
        return self._pool(self._unused & (self._sizes > 0))

    @cached_property
    def _large(self) -> "_Pool":
        return self._pool(self._sizes >= LARGE_BYTES // _SIZE_FACTOR)

    def _pool(self, mask: NDArray[np.bool_]) -> "_Pool":
        numbers = np.flatnonzero(mask)
        largest = numbers[np.argsort(-self._sizes[numbers], kind="stable")[:_MOST_CANDIDATES]]
        return _Pool([self._old.member(number) for number in np.sort(largest).tolist()])


class _Pool:
    """Files sorted by path, by reversed path and by size, so that the like ones lie together."""

    def __init__(self, members: list[Member]) -> None:
        self.members = members
        self._orders = [(key, sorted(members, key=key)) for key in (_path, _backwards, _size)]

    def closest(self, new: Member) -> Member | None:
        near: list[Member] = []
        for key, members in self._orders:
            place = bisect_left(members, key(new), key=key)
            near += members[max(place - 2, 0) : place + 2]

        def likeness(old: Member) -> tuple[int, int]:
            shared = _shared(old.path, new.path) + _shared(_backwards(old), _backwards(new))
            return shared, -abs(old.size - new.size)

        low, high = new.size // _SIZE_FACTOR, new.size * _SIZE_FACTOR
        return max((old for old in near if low <= old.size <= high), key=likeness, default=None)


def _shared(first: bytes, second: bytes) -> int:
    """How many bytes the two start with alike."""
    length = min(len(first), len(second))
    difference = int.from_bytes(first[:length]) ^ int.from_bytes(second[:length])
    return length - (difference.bit_length() + 7) // 8


def _path(member: Member) -> bytes:
    return member.path


def _backwards(member: Member) -> bytes:
    return member.path[::-1]


def _size(member: Member) -> bytes:
    return member.size.to_bytes(8)


def _whole(rows: NDArray[np.uint8]) -> NDArray[np.void]:
    """Each row as one value, which compares in one step."""
    return np.ascontiguousarray(rows).view(f"V{rows.shape[1]}")[:, 0]


def _keys(starts: NDArray[np.uint8]) -> NDArray[np.uint64]:
    """Rows of at most 8 bytes, as numbers."""
    padded = np.zeros((len(starts), 8), np.uint8)
    padded[:, : starts.shape[1]] = starts
    return padded.view("<u8")[:, 0]
