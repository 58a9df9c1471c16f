"""Hashing a file that nobody else can reach, which may be done faster than `digest_of` does it.

It is read through a mapping, which saves a copy. Cutting the file short meanwhile could kill the
process, so it must be nameless or under a lease.
"""

import mmap
import os
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
from blake3 import blake3

from _sketchcast_node.disk import linux
from _sketchcast_node.disk.files import OpenFile
from _sketchcast_node.disk.reading import PIECE_BYTES, extents, hash_zeros

WINDOW_BYTES = 32 << 20
_MOST_THREADS = 4


def digest_of_private(file: OpenFile, size: int, *, is_urgent: bool = False) -> bytes:
    """Threads cost more processor time, so they are for idle cores, unless it `is_urgent`."""
    cores = (os.cpu_count() or 1) if is_urgent else 1 + linux.idle_cores()
    threads = min(cores, _MOST_THREADS) if size >= WINDOW_BYTES else 1
    hasher, done = blake3(max_threads=threads), 0
    for start, stop in (*extents(file.fd, size), (size, size)):
        _hash_range(hasher, file, start - done, start, stop)
        done = stop
    return hasher.digest()


class Follower:
    """Hashes a file on another thread, while it is being written from start to end."""

    def __init__(self, file: OpenFile) -> None:
        self._file, self._hasher, self._pool = file, blake3(), ThreadPoolExecutor(1, "hash")
        self._tasks: list[Future[None]] = []
        # What has not been handed to the thread: so many zeros, and then a range of the file.
        self._zeros = self._start = self._stop = 0

    def add(self, start: int, stop: int) -> None:
        """These bytes are final, and those since the last call are zero."""
        if start - self._stop >= PIECE_BYTES:
            self._hand_over()
            self._zeros, self._start = start - self._stop, start
        self._stop = stop
        if stop - self._start >= WINDOW_BYTES:
            self._hand_over()

    def digest(self, size: int) -> bytes:
        self.add(size, size)
        self._pool.shutdown()
        for task in self._tasks:
            task.result()
        _hash_range(self._hasher, self._file, self._zeros, self._start, self._stop)
        return self._hasher.digest()

    def _hand_over(self) -> None:
        work = self._hasher, self._file, self._zeros, self._start, self._stop
        self._tasks.append(self._pool.submit(_hash_range, *work))
        self._zeros, self._start = 0, self._stop


def _hash_range(hasher: blake3, file: OpenFile, zeros: int, start: int, stop: int) -> None:
    hash_zeros(hasher, zeros)
    for offset in range(start, stop, WINDOW_BYTES):
        _hash_window(hasher, file.fd, offset, min(WINDOW_BYTES, stop - offset))


def _hash_window(hasher: blake3, fd: int, offset: int, count: int) -> None:
    # On tmpfs, reading a hole through a mapping fills it.
    if count >= PIECE_BYTES and _is_solid(fd, offset, count):
        skip = offset % mmap.ALLOCATIONGRANULARITY
        window = mmap.mmap(fd, skip + count, access=mmap.ACCESS_READ, offset=offset - skip)
        with window, memoryview(window) as view:
            if linux.populate(np.frombuffer(view, np.uint8).ctypes.data, len(view)):
                hasher.update(view[skip:])
                return
    for done in range(0, count, PIECE_BYTES):
        hasher.update(os.pread(fd, min(PIECE_BYTES, count - done), offset + done))


def _is_solid(fd: int, offset: int, count: int) -> bool:
    """Whether the file has all of this range, with no hole in it."""
    status = os.fstat(fd)
    if 512 * status.st_blocks >= status.st_size:  # spares a search to the end of a large file
        return status.st_size >= offset + count
    try:
        return os.lseek(fd, offset, os.SEEK_HOLE) >= offset + count
    except OSError:
        return False
