"""Reading open files that may be large and sparse. Imports nothing heavy."""

import errno
import os
import stat
import sys
from collections.abc import Iterator
from pathlib import Path

from blake3 import blake3

from _sketchcast_node.errors import SketchcastError

PIECE_BYTES = 1 << 20
_CACHED_BYTES = 256 << 10  # stays in the processor's cache between reading and hashing
_LONG_BYTES = 32 << 20  # worth a second thread
SQLITE_SIDECARS = ("-wal", "-shm", "-journal")

# Changes whenever anyone writes to a file or replaces it.
Imprint = tuple[int, int, int, int]


def imprint(status: os.stat_result) -> Imprint:
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def check_regular(fd: int, path: Path) -> None:
    if not stat.S_ISREG(os.fstat(fd).st_mode):
        raise SketchcastError(f"{path} is not a regular file; name a single file")


def is_sqlite(fd: int) -> bool:
    return os.pread(fd, 16, 0) == b"SQLite format 3\0"


def next_data(fd: int, offset: int) -> int:
    """Where the file's next bytes outside a hole lie; far past any end if there are none."""
    try:
        return os.lseek(fd, offset, os.SEEK_DATA)
    except OSError as error:  # only a hole is left, or the file system does not know of holes
        return sys.maxsize if error.errno == errno.ENXIO else offset


def extents(fd: int, size: int) -> Iterator[tuple[int, int]]:
    """The (start, stop) ranges below `size` that are not holes."""
    stop = 0
    while (start := next_data(fd, stop)) < size:
        try:
            stop = min(max(os.lseek(fd, start, os.SEEK_HOLE), start + 1), size)
        except OSError:
            stop = size
        yield start, stop


def hash_zeros(hasher: blake3, count: int) -> None:
    zeros = memoryview(bytes(min(count, PIECE_BYTES)))
    for done in range(0, count, PIECE_BYTES):
        hasher.update(zeros[: count - done])


def digest_of(fd: int, size: int, *, ahead: bool = True) -> bytes:
    """The BLAKE3 digest of the first `size` bytes, or of as many as there are.

    Reading `ahead` on a second core is a third faster, and takes a third more processor time.
    """
    hasher = blake3()
    size, done = min(size, os.fstat(fd).st_size), 0
    for start, stop in (*extents(fd, size), (size, size)):
        hash_zeros(hasher, start - done)
        done = start
        read = _read_ahead if ahead and stop - start >= _LONG_BYTES else _read
        for piece in read(fd, start, stop):
            hasher.update(piece)
            done += len(piece)
        if done < stop:
            break
    return hasher.digest()


def _read(fd: int, start: int, stop: int) -> Iterator[memoryview]:
    piece = memoryview(bytearray(min(stop - start, _CACHED_BYTES)))
    while start < stop and (count := os.preadv(fd, [piece[: stop - start]], start)):
        yield piece[:count]
        start += count


def _read_ahead(fd: int, start: int, stop: int) -> Iterator[memoryview]:
    """Another core copies the next piece out of the page cache while the caller uses this one."""
    from concurrent.futures import ThreadPoolExecutor

    piece, following = (memoryview(bytearray(4 * PIECE_BYTES)) for _ in range(2))
    count = os.preadv(fd, [piece[: stop - start]], start)
    with ThreadPoolExecutor(1) as pool:
        while count:
            start += count
            reading = pool.submit(os.preadv, fd, [following[: stop - start]], start)
            yield piece[:count]
            count, piece, following = reading.result(), following, piece
