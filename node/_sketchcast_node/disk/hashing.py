"""Hashing a file that nobody else can reach, which may be done faster than `digest_of` does it."""

import mmap
import os

import numpy as np
from blake3 import blake3

from _sketchcast_node.disk import linux
from _sketchcast_node.disk.reading import PIECE_BYTES, extents, hash_zeros

_WINDOW_BYTES = 32 << 20
_MOST_THREADS = 4


def new_hasher(size: int) -> blake3:
    """Threads cost a third more processor time, so they are used only if cores stand idle."""
    threads = min(1 + linux.idle_cores(), _MOST_THREADS) if size >= _WINDOW_BYTES else 1
    return blake3(max_threads=threads)


def hash_private(hasher: blake3, fd: int, start: int, size: int) -> bytes:
    """Feed in the bytes from `start` to `size`, and return the digest.

    They are read through a mapping, which saves a copy. Cutting the file short meanwhile would
    kill the process, so it must be nameless or under a lease.
    """
    done = start
    for low, high in (*extents(fd, size), (size, size)) if start < size else ():
        hash_zeros(hasher, max(0, low - done))
        for offset in range(max(low, done), high, _WINDOW_BYTES):
            _hash_window(hasher, fd, offset, min(_WINDOW_BYTES, high - offset))
        done = max(done, high)
    return hasher.digest()


def _hash_window(hasher: blake3, fd: int, offset: int, count: int) -> None:
    if count >= PIECE_BYTES and os.fstat(fd).st_size >= offset + count:
        skip = offset % mmap.ALLOCATIONGRANULARITY
        window = mmap.mmap(fd, skip + count, access=mmap.ACCESS_READ, offset=offset - skip)
        with window, memoryview(window) as view:
            if linux.populate(np.frombuffer(view, np.uint8).ctypes.data, len(view)):
                hasher.update(view[skip:])
                return
    for done in range(0, count, PIECE_BYTES):
        hasher.update(os.pread(fd, min(PIECE_BYTES, count - done), offset + done))
