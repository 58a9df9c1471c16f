"""Private copies in the temporary folder. They have no name, so they end with the process."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager

from _sketchcast_node.disk.reading import PIECE_BYTES
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.limits import MAX_FILE_BYTES


class ScratchError(SketchcastError):
    def __init__(self, subject: object, cause: object) -> None:
        import tempfile

        super().__init__(
            f"cannot keep a copy of {subject} in the temporary folder {tempfile.gettempdir()}:"
            f" {cause}; make room there, or set TMPDIR to another folder"
        )


def scratch_file(subject: object, stack: ExitStack) -> int:
    """An empty file that `stack` will close. `subject` names its content in an error."""
    import tempfile

    try:
        return stack.enter_context(tempfile.TemporaryFile(buffering=0)).fileno()
    except OSError as error:
        raise ScratchError(subject, error.strerror) from error


@contextmanager
def small_file(data: bytes, subject: object) -> Iterator[int]:
    """A file that holds `data`, in memory if that can be had."""
    with ExitStack() as stack:
        try:
            stack.callback(os.close, fd := os.memfd_create("sketchcast"))
        except (AttributeError, OSError):  # conda builds Python without it
            fd = scratch_file(subject, stack)
        write_pieces(fd, 0, [data], subject)
        yield fd


def write_pieces(fd: int, offset: int, pieces: Iterable[bytes], subject: object) -> int:
    """Write from `offset` on, and return the count of bytes."""
    at = offset
    for piece in pieces:
        check_size(at - offset + len(piece), subject)
        view = memoryview(piece)
        try:
            while view:
                count = os.pwrite(fd, view, at)
                at, view = at + count, view[count:]
        except OSError as error:
            raise ScratchError(subject, error.strerror) from error
    return at - offset


def pieces_to_end(fd: int, arrived: Callable[[int], None] = lambda _: None) -> Iterator[bytes]:
    """All that a stream gives. `arrived` is told the count of bytes so far."""
    count = 0
    while piece := os.read(fd, PIECE_BYTES):
        arrived(count := count + len(piece))
        yield piece


def check_size(size: int, subject: object) -> None:
    if size > MAX_FILE_BYTES:
        raise SketchcastError(f"{subject} is larger than the limit of {MAX_FILE_BYTES >> 40} TiB")
