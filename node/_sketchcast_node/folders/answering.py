"""Answering questions about a folder. The publisher, the source and terminals do it alike."""

import mmap
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from itertools import chain

from blake3 import blake3

from _sketchcast_node.alignment.dialogue import BadQuestionError, Question
from _sketchcast_node.alignment.file import FileAnswerer
from _sketchcast_node.disk.reading import extents
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.folders import questions
from _sketchcast_node.folders.listing import FORMAT, Listing, Member, show
from _sketchcast_node.folders.questions import Topic

OpenMember = Callable[[bytes], AbstractContextManager[int]]  # from a path to a descriptor
_Subject = tuple[FileAnswerer, int]  # and about the bytes of memory that it takes

_KEPT_BYTES = 64 << 20
_KEPT_STREAMS = 32
_SMALLEST_REPEAT = 128  # a shorter file costs no more to compress than to point at


class MemberChangedError(SketchcastError):
    """A file no longer holds what the listing says."""

    def __init__(self, path: bytes) -> None:
        super().__init__(f"{show(path)} changed while it was being sent")
        self.path = path


class _Stream:
    """The subject of some questions. It is read once, however many threads want it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.answerer: FileAnswerer | None = None
        self.weight = 0


class TreeAnswerer:
    """An Answerer for the version that `listing` describes."""

    def __init__(self, listing: Listing, open_member: OpenMember) -> None:
        self._listing, self._open_member = listing, open_member
        self._streams: dict[bytes, _Stream] = {}  # by prefix; the last was used last
        self._lock = threading.Lock()

    def answer(self, question: Question) -> bytes:
        text, listing = question.text, self._listing
        topic = text[0] if text else None
        if topic == Topic.HEAD:
            outline = listing.outline()
            head = FORMAT, len(outline), questions.checksum(outline), listing.file_count
            return _within(question, questions.HEAD.pack(*head))
        if topic == Topic.OUTLINE:
            return self._align(question, 1, lambda: _in_memory(listing.outline()))
        if topic == Topic.TAGS and len(text) > 1 and 0 < text[1] <= questions.DIGEST_BYTES:
            return self._align(
                question, 2, lambda: _in_memory(questions.tags(listing.contents(), text[1]))
            )
        if topic not in (Topic.SIZES, Topic.STARTS, Topic.BUNDLE):
            raise BadQuestionError("the question is not one about a folder")
        try:
            runs, used = questions.unpack_files(text[1:], listing.file_count)
        except ValueError as error:
            raise BadQuestionError(f"a question about a folder is malformed: {error}") from error
        members = map(listing.member, chain(*runs))
        if topic == Topic.SIZES:
            return _within(question, questions.pack_sizes(_sizes(members)))
        if topic == Topic.STARTS:
            return _within(question, b"".join(map(self._start_hash, members)))
        return self._align(question, 1 + used, lambda: self._bundle(list(members)))

    def rest(self) -> None:
        """Let go of the bundles and files that are kept for further questions."""
        with self._lock:
            self._streams.clear()

    def _align(self, question: Question, used: int, read: Callable[[], _Subject]) -> bytes:
        prefix = question.text[:used]
        with self._lock:
            kept = self._streams
            stream = kept[prefix] = kept.pop(prefix, _Stream())
            while len(kept) > 1 and (
                len(kept) > _KEPT_STREAMS or sum(s.weight for s in kept.values()) > _KEPT_BYTES
            ):
                del kept[next(iter(kept))]
        with stream.lock:
            if stream.answerer is None:
                stream.answerer, stream.weight = read()
        return stream.answerer.answer(Question(question.text[used:], question.most))

    def _bundle(self, members: list[Member]) -> _Subject:
        first = members[0]
        if len(members) == 1 and first.size >= questions.LARGE_BYTES:
            with self._open_member(first.path) as fd:
                if os.fstat(fd).st_size < first.size:
                    raise MemberChangedError(first.path)
                data = mmap.mmap(fd, first.size, access=mmap.ACCESS_READ)
                return FileAnswerer(data, list(extents(fd, first.size))), questions.LARGE_BYTES
        if sum(member.size for member in members) > questions.MAX_BUNDLE_BYTES:
            raise BadQuestionError("a question asks about too large a bundle of files")
        return _in_memory(b"".join([self._read(member) for member in members if member.size]))

    def _start_hash(self, member: Member) -> bytes:
        with self._open_member(member.path) as fd:
            return questions.start_hash(os.pread(fd, min(member.size, questions.START_BYTES), 0))

    def _read(self, member: Member) -> bytes:
        with self._open_member(member.path) as fd:
            data = os.pread(fd, member.size, 0)
        if blake3(data).digest() != member.digest:
            raise MemberChangedError(member.path)
        return data


def _in_memory(data: bytes) -> _Subject:
    return FileAnswerer(data), len(data)


def _sizes(members: Iterator[Member]) -> Iterator[int]:
    last_seen: dict[bytes, int] = {}
    for place, member in enumerate(members):
        if member.digest in last_seen:
            yield 2 * (place - last_seen[member.digest]) + 1
        else:
            yield 2 * member.size
        if member.size >= _SMALLEST_REPEAT:
            last_seen[member.digest] = place


def _within(question: Question, answer: bytes) -> bytes:
    if len(answer) > question.most:
        raise BadQuestionError("a question about a folder leaves too little room for its answer")
    return answer
