"""What a daemon asks of its process, and gives back."""

import ctypes
import gc
import resource
from contextlib import suppress


def allow_many_open_files() -> None:
    """Each file under way holds a few descriptors, and all of them may be under way at once."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 16384)), hard))


def release_memory() -> None:
    """Return the buffers of finished transfers, which glibc would keep for each thread."""
    gc.collect()
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def use_one_heap() -> None:
    """Reuse the buffers of packets, which glibc would have the kernel map and clear each time.

    `release_memory` can shrink only the main heap. The interpreter lock makes that one enough.
    """
    trim_threshold, mmap_threshold, arena_max = -1, -3, -8
    with suppress(AttributeError):
        for setting, value in (
            (trim_threshold, 64 << 20),
            (mmap_threshold, 16 << 20),
            (arena_max, 1),
        ):
            ctypes.CDLL(None).mallopt(setting, value)
