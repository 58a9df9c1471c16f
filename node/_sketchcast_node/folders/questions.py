"""The questions about a folder, as bytes. Their first byte is the topic.

    HEAD                        the listing's format, and the measures of its outline
    OUTLINE  question           a question of alignment, about the outline
    TAGS     width, question    the same about the tags: the start of each file's digest
    SIZES    files              each file's size, or that it repeats an earlier one of these
    STARTS   files              a short hash of each file's first bytes
    BUNDLE   files, question    a question of alignment, about these files joined end to end

`files` is a set of file numbers. Every question names all that its answer depends on.
"""

import struct
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum

from blake3 import blake3

from _sketchcast_node.alignment.packing import zstd
from _sketchcast_node.alignment.varints import write_numbers
from _sketchcast_node.folders.listing import CONTENT

LARGE_BYTES = 4 << 20  # a file of this size is a bundle by itself, and is never held in memory
MAX_BUNDLE_BYTES = 16 << 20  # of several files
MAX_SET_FILES = 1 << 15
DIGEST_BYTES = 32
START_BYTES = 1024
START_HASH_BYTES = 6

# The listing's format, the outline's length and checksum, and the number of files.
HEAD = struct.Struct("<BI16sI")

_MAX_VARINT_BYTES = 6  # enough for twice the largest file's size


class Topic(IntEnum):
    HEAD = 0x80
    OUTLINE = 0x81
    TAGS = 0x82
    SIZES = 0x83
    BUNDLE = 0x84
    STARTS = 0x85


def checksum(outline: bytes) -> bytes:
    return blake3(outline).digest(16)


def start_hash(start: bytes) -> bytes:
    return blake3(start).digest(START_HASH_BYTES)


def tags(contents: bytes, width: int) -> bytes:
    """The first `width` bytes of each digest."""
    joined = bytearray(len(contents) // CONTENT.size * width)
    for place in range(width):
        joined[place::width] = contents[CONTENT.size - DIGEST_BYTES + place :: CONTENT.size]
    return bytes(joined)


def pack_files(numbers: Sequence[int]) -> bytes:
    """Ascending numbers as their count, then each run as its gap and, if above 1, its length."""
    values, start, reached = [len(numbers)], 0, 0
    for index, number in enumerate(numbers, 1):
        if index == len(numbers) or numbers[index] != number + 1:
            gap, length = numbers[start] - reached, index - start
            values += [2 * gap] if length == 1 else [2 * gap + 1, length]
            start, reached = index, number + 1
    return write_numbers(*values)


def unpack_files(data: bytes, file_count: int) -> tuple[list[range], int]:
    """The runs of numbers that `data` starts with, and the bytes that they take."""
    values = _unpack(data)
    left, used = next(values, (0, 0))
    if not 0 < left <= MAX_SET_FILES:
        raise ValueError(f"it must name 1 to {MAX_SET_FILES} files")
    runs, reached = [], 0
    while left:
        value, used = next(values, (2 * file_count, 0))
        length, used = next(values, (0, 0)) if value & 1 else (1, used)
        start = reached + (value >> 1)
        if not 0 < length <= left or start + length > file_count:
            raise ValueError("it names a file that the folder does not have")
        runs.append(range(start, start + length))
        reached, left = start + length, left - length
    return runs, used


def most_sizes_bytes(count: int) -> int:
    return 1 + _MAX_VARINT_BYTES * count


def pack_sizes(values: Iterable[int]) -> bytes:
    """Each value is twice a size, or one more than twice the distance back to an equal file."""
    plain = write_numbers(*values)
    return min(b"\0" + plain, b"\1" + zstd.compress(plain, 9), key=len)


def unpack_sizes(data: bytes, count: int) -> list[int]:
    plain = data[1:]
    if data.startswith(b"\1"):
        try:
            plain = zstd.ZstdDecompressor().decompress(plain, most_sizes_bytes(count))
        except zstd.ZstdError as error:
            raise ValueError(str(error)) from error
    values = [value for value, _ in _unpack(plain)]
    if len(values) != count or any(v & 1 and not 0 < v >> 1 <= i for i, v in enumerate(values)):
        raise ValueError("they do not fit the files that were asked about")
    return values


def _unpack(data: bytes) -> Iterator[tuple[int, int]]:
    """Each varint, and where it ends."""
    value = shift = 0
    for end, byte in enumerate(data, 1):
        value |= (byte & 0x7F) << shift
        shift += 7
        if byte < 0x80:
            yield value, end
            value = shift = 0
        elif shift == 7 * _MAX_VARINT_BYTES:
            raise ValueError("a number is too long")
