"""How a receiver gets a version of a folder.

1. It asks for the head of the listing.
2. It aligns the outline and the tags, each against its own. A tag is the start of a file's digest.
3. A file whose tag it has, under any path, is known. It asks for the sizes of the others.
4. It aligns those files against the ones that they replace: small ones joined into bundles, and
   large ones singly.

Whole digests travel only on a retry. The receiver has those of known files and computes the rest;
the version's digest covers them all. So two files with one tag fail that check, and the next
attempt uses whole digests as tags.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from blake3 import blake3

from _sketchcast_node.alignment.dialogue import BadAnswerError, Question, Verdict
from _sketchcast_node.alignment.file import Extents, FileAsker, Sink, Terms
from _sketchcast_node.coding.arrays import Buffer
from _sketchcast_node.folders import questions
from _sketchcast_node.folders.holdings import Holdings, Likenesses, Numbers
from _sketchcast_node.folders.listing import (
    CONTENT,
    FORMAT,
    MAX_ENTRIES,
    MAX_OUTLINE_BYTES,
    BadListingError,
    Listing,
    Member,
)
from _sketchcast_node.folders.multiplex import Dialogue, Multiplex, OneQuestion
from _sketchcast_node.folders.questions import (
    DIGEST_BYTES,
    LARGE_BYTES,
    MAX_SET_FILES,
    START_HASH_BYTES,
    Topic,
)

_BUNDLE_BYTES = 8 << 20  # a bundle closes when it has this many
_BUNDLE_RUNS = 4096  # each run of file numbers lengthens every question about the bundle
_SPARE_TAG_BITS = 14  # at most one update in 2**14 meets two files with one tag
# A file with no old self is also looked for in other old files, up to these many bytes of them.
_NEIGHBOURS_PER_BYTE = 256
_NEIGHBOURS_PER_BUNDLE = 32 << 20
_NEIGHBOURS_PER_VERSION = 64 << 20


class LargeFile(NamedTuple):
    """A large file being built, and the old one that it is aligned against."""

    old: Buffer
    extents: Extents
    sink: Sink
    finish: Callable[[], bytes]  # stores the file, and returns its digest


class Site(Protocol):
    """Where the old files are read and the new ones are put. New members have no digest yet."""

    def read(self, old: Member, most: int) -> bytes:
        """The start of an old file, or nothing if it cannot be read."""

    def put(self, new: Member, data: memoryview) -> None: ...

    def begin(self, new: Member, old: Member | None) -> LargeFile: ...

    def repeat(self, new: Member, earlier: Member) -> None:
        """Copy a new file that has been stored already."""


class TreeAsker:
    """An Asker. When it is complete, `site` has every file whose content `old` lacks."""

    def __init__(self, old: Listing, terms: Terms, site: Site) -> None:
        self._old, self._terms, self._site = old, terms, site
        self.listing: Listing | None = None  # at the end, unless a hash matched falsely
        self._steps = self._script()
        self._step = Multiplex(())

    def ask(self, answers: Mapping[Question, bytes]) -> tuple[Question, ...] | Verdict:
        while not (asked := self._step.ask(answers)):
            dialogues = next(self._steps, None)
            if dialogues is None:
                return Verdict.COMPLETE
            self._step, answers = Multiplex(dialogues), {}
        return asked

    def _script(self) -> Iterator[Iterable[Dialogue]]:
        """Yields each step's dialogues, and goes on when they have all ended."""
        head = bytearray()
        yield [Dialogue(bytes([Topic.HEAD]), OneQuestion(questions.HEAD.size, head.extend))]
        outline_bytes, checksum, count = _read_head(head)

        holdings, old_outline = Holdings(self._old), self._old.outline()
        outline, tags = _Memory(old_outline, outline_bytes), _Memory(b"", 0)
        is_reshaped = questions.checksum(old_outline) != checksum
        step = [self._align(bytes([Topic.OUTLINE]), outline)] if is_reshaped else []
        width = self._tag_width(count)
        # Tags are not worth more bytes than they could save.
        if 0 < count * width < holdings.sizes.sum():
            tags = _Memory(questions.tags(self._old.contents(), width), count * width)
            step.append(self._align(bytes([Topic.TAGS, width]), tags))
        yield step

        if is_reshaped and questions.checksum(bytes(outline.new)) != checksum:
            return
        new = Listing.parse(bytes(outline.new), self._old) if is_reshaped else self._old
        if new.file_count != count:
            raise BadListingError("the listing does not hold as many files as it says")
        equal = holdings.find(tags.new, width) if tags.new else np.full(count, -1)
        files = _Files(new, holdings, equal)
        yield files.size_dialogues()

        if files.total_bytes() != self._terms.size:
            return
        likenesses, starts = Likenesses(holdings, equal), _Starts(self._site)
        yield starts.dialogues(files.wanted(at_least=LARGE_BYTES), likenesses)

        yield self._fetch(files, likenesses, starts)
        for number, earlier in files.repeats.items():
            self._site.repeat(files.member(number), files.member(earlier))
            files.contents[number] = files.contents[earlier]
        self.listing = new.filled(files.contents.reshape(-1).data, self._old)

    def _tag_width(self, count: int) -> int:
        bits = self._old.file_count.bit_length() + count.bit_length() + _SPARE_TAG_BITS
        return DIGEST_BYTES if self._terms.attempt else -(-bits // 8)

    def _align(self, prefix: bytes, memory: "_Memory") -> Dialogue:
        terms = self._terms._replace(size=len(memory.new))
        return Dialogue(prefix, FileAsker(memory.old, terms, memory, sketch="never"))

    def _fetch(
        self, files: "_Files", likenesses: Likenesses, starts: "_Starts"
    ) -> Iterator[Dialogue]:
        """A dialogue for each large file, and for each bundle of small ones."""
        bundles = 1 + int(files.sizes[files.lacking].clip(max=LARGE_BYTES).sum()) // _BUNDLE_BYTES
        room = min(_NEIGHBOURS_PER_VERSION // bundles, _NEIGHBOURS_PER_BUNDLE)
        bundle = _Bundle()
        for new in files.wanted():
            old = likenesses.predecessor(new)
            if new.size >= LARGE_BYTES:
                yield self._large(files, new, starts.confirm(new, old))
                continue
            bundle.add(new, old)
            if bundle.is_full:
                yield self._small(files, bundle, likenesses, room)
                bundle = _Bundle()
        if bundle.members:
            yield self._small(files, bundle, likenesses, room)

    def _large(self, files: "_Files", new: Member, old: Member | None) -> Dialogue:
        file, terms = self._site.begin(new, old), self._terms._replace(size=new.size)
        asker = FileAsker(file.old, terms, file.sink, sketch="inline", extents=file.extents)
        return Dialogue(
            _prefix(Topic.BUNDLE, [new.number]),
            asker,
            lambda: files.learn([new.number], file.finish()),
            LARGE_BYTES,
        )

    def _small(
        self, files: "_Files", bundle: "_Bundle", likenesses: Likenesses, room: int
    ) -> Dialogue:
        olds = list(bundle.olds.values())
        if room := min(room, _NEIGHBOURS_PER_BYTE * sum(new.size for new in bundle.strangers)):
            paths = (new.path for new in bundle.strangers)
            olds += likenesses.neighbours(paths, list(bundle.olds), room)
        memory = _Memory(b"".join([self._site.read(o, _BUNDLE_BYTES) for o in olds]), bundle.size)
        numbers = [new.number for new in bundle.members]

        def unpack() -> None:
            view, start, digests = memoryview(memory.new), 0, bytearray()
            for new in bundle.members:
                data = view[start : start + new.size]
                self._site.put(new, data)
                digests += blake3(data).digest()
                start += new.size
            files.learn(numbers, digests)

        terms = self._terms._replace(size=bundle.size)
        asker = FileAsker(memory.old, terms, memory, sketch="inline")
        held = len(memory.old) + bundle.size + 256 * len(numbers)
        return Dialogue(_prefix(Topic.BUNDLE, numbers), asker, unpack, held)


class _Memory:
    """A Sink for a stream that is short enough to hold."""

    def __init__(self, old: bytes, size: int) -> None:
        self.old, self.new = old, bytearray(size)

    def copy(self, at: int, start: int, length: int) -> None:
        self.write(at, memoryview(self.old)[start : start + length])

    def write(self, at: int, data: Buffer) -> None:
        view = np.frombuffer(data, np.uint8).data
        memoryview(self.new)[at : at + len(view)] = view


class _Files:
    """The sizes and digests of the new version's files, as they become known."""

    def __init__(self, outline: Listing, holdings: Holdings, equal: Numbers) -> None:
        self._outline = outline
        self.contents = np.zeros((len(equal), CONTENT.size), np.uint8)
        self.contents[equal >= 0] = holdings.contents[equal[equal >= 0]]
        self.sizes = self.contents.view("<i8")[:, 0]
        self.lacking = np.flatnonzero(equal < 0)
        self.repeats: dict[int, int] = {}  # lacking files that equal an earlier lacking one

    def size_dialogues(self) -> Iterator[Dialogue]:
        for numbers in _batches(self.lacking):
            most, take = questions.most_sizes_bytes(len(numbers)), partial(self._sized, numbers)
            yield Dialogue(_prefix(Topic.SIZES, numbers), OneQuestion(most, take))

    def total_bytes(self) -> int:
        """In floating point, which is exact up to any allowed size and does not wrap above."""
        return int(self.sizes.sum(dtype=np.float64))

    def wanted(self, at_least: int = 0) -> Iterator[Member]:
        for numbers in _batches(self.lacking[self.sizes[self.lacking] >= at_least]):
            yield from (self.member(number) for number in numbers if number not in self.repeats)

    def member(self, number: int) -> Member:
        _, path, mode, *_ = self._outline.member(number)
        return Member(number, path, mode, int(self.sizes[number]), b"")

    def learn(self, numbers: list[int], digests: bytes | bytearray) -> None:
        rows = np.frombuffer(digests, np.uint8).reshape(-1, DIGEST_BYTES)
        self.contents[numbers, -DIGEST_BYTES:] = rows

    def _sized(self, numbers: list[int], answer: bytes) -> None:
        try:
            values = questions.unpack_sizes(answer, len(numbers))
        except ValueError as error:
            raise BadAnswerError(f"the sizes of a folder's files are malformed: {error}") from error
        sizes = [value >> 1 for value in values]
        for place, value in enumerate(values):
            if value & 1:
                earlier = place - (value >> 1)
                sizes[place] = sizes[earlier]
                self.repeats[numbers[place]] = self.repeats.get(numbers[earlier], numbers[earlier])
        self.sizes[numbers] = sizes


class _Starts:
    """Pairs large files by their first bytes, where names mislead: as when logs are rotated."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._new: dict[int, bytes] = {}  # hashes, by number
        self._old: dict[bytes, list[Member]] = {}  # by hash

    def dialogues(self, large: Iterator[Member], likenesses: Likenesses) -> Iterator[Dialogue]:
        numbers = [member.number for member in large]
        if not numbers or len(likenesses.large_files()) < 2:
            return
        for old in likenesses.large_files():
            if any(start := self._site.read(old, questions.START_BYTES)):
                self._old.setdefault(questions.start_hash(start), []).append(old)
        for batch in _batches(np.array(numbers)):
            question = OneQuestion(len(batch) * START_HASH_BYTES, partial(self._take, batch))
            yield Dialogue(_prefix(Topic.STARTS, batch), question)

    def confirm(self, new: Member, guess: Member | None) -> Member | None:
        """The guess, unless it starts otherwise and another old file starts alike."""
        alike = self._old.get(self._new.get(new.number, b""), [])
        if guess in alike:
            return guess
        return min(alike, key=lambda old: abs(old.size - new.size), default=guess)

    def _take(self, numbers: list[int], answer: bytes) -> None:
        for place, number in enumerate(numbers):
            self._new[number] = answer[place * START_HASH_BYTES : (place + 1) * START_HASH_BYTES]


class _Bundle:
    """Small new files that travel as one stream, and the old files that they replace."""

    def __init__(self) -> None:
        self.members: list[Member] = []
        self.olds: dict[int, Member] = {}
        self.strangers: list[Member] = []  # the members with no old file of the same name
        self.size = self._old_bytes = self._runs = 0

    @property
    def is_full(self) -> bool:
        return (
            max(self.size, self._old_bytes) >= _BUNDLE_BYTES
            or len(self.members) == MAX_SET_FILES
            or self._runs == _BUNDLE_RUNS
        )

    def add(self, new: Member, old: Member | None) -> None:
        self._runs += not self.members or self.members[-1].number + 1 != new.number
        self.members.append(new)
        self.size += new.size
        if old and old.number not in self.olds:
            self.olds[old.number] = old
            self._old_bytes += old.size
        if not (old and _name(old) == _name(new)):
            self.strangers.append(new)


def _batches(numbers: Numbers) -> Iterator[list[int]]:
    for start in range(0, len(numbers), MAX_SET_FILES):
        yield numbers[start : start + MAX_SET_FILES].tolist()


def _name(member: Member) -> bytes:
    return member.path.rpartition(b"/")[2]


def _prefix(topic: Topic, numbers: list[int]) -> bytes:
    return bytes([topic]) + questions.pack_files(numbers)


def _read_head(answer: bytearray) -> tuple[int, bytes, int]:
    if answer and answer[0] != FORMAT:
        raise BadListingError(
            f"the folder is listed in format {answer[0]}, and this node reads format {FORMAT}; "
            "upgrade the older side"
        )
    if len(answer) != questions.HEAD.size:
        raise BadAnswerError("the head of a folder's listing is malformed")
    _, outline_bytes, checksum, count = questions.HEAD.unpack(answer)
    if outline_bytes > MAX_OUTLINE_BYTES or count > MAX_ENTRIES:
        raise BadListingError(
            f"the folder has more than {MAX_ENTRIES:,} entries, "
            f"or more than {MAX_OUTLINE_BYTES >> 20} MiB of names"
        )
    return outline_bytes, checksum, count
