"""Reading open files that may be large and sparse. Imports nothing heavy."""

import errno
import os
from collections.abc import Iterator

from blake3 import blake3

PIECE_BYTES = 1 << 20

# Changes whenever anyone writes to a file or replaces it.
Signature = tuple[int, int, int, int]


def signature(status: os.stat_result) -> Signature:
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def extents(fd: int, size: int, start: int = 0) -> Iterator[tuple[int, int]]:
    """The (start, stop) ranges below `size` that are not holes."""
    while start < size:
        try:
            start = os.lseek(fd, start, os.SEEK_DATA)
            stop = min(os.lseek(fd, start, os.SEEK_HOLE), size)
        except OSError as error:
            if error.errno == errno.ENXIO:  # only a hole is left
                return
            stop = size  # the file system does not know of holes
        if start < stop:
            yield start, stop
        start = max(stop, start + 1)


def digest_of(fd: int, size: int) -> bytes:
    """The BLAKE3 digest of the first `size` bytes, or of as many as there are."""
    hasher, piece = blake3(), memoryview(bytearray(min(size, PIECE_BYTES)))
    size, done = min(size, os.fstat(fd).st_size), 0
    for start, stop in (*extents(fd, size), (size, size)):
        zeros = memoryview(bytes(min(start - done, PIECE_BYTES)))
        for offset in range(done, start, PIECE_BYTES):
            hasher.update(zeros[: start - offset])
        done = start
        while done < stop:
            count = os.preadv(fd, [piece[: stop - done]], done)
            if not count:
                return hasher.digest()
            hasher.update(piece[:count])
            done += count
    return hasher.digest()
