"""Working on files without disturbing the locks that the calling program holds on them.

POSIX locks belong to a process, and closing any descriptor of a file drops them all. A SQLite
database whose program has lost its locks that way is soon corrupted by the next program to open
it. So a library must not open its caller's files, unless it is certain that there are no locks.
"""

import logging
import os
import pickle
import sys
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from _sketchcast_node.disk.reading import SQLITE_SIDECARS
from _sketchcast_node.errors import SketchcastError, describe

Result = TypeVar("Result")

# The helper imports from where its caller does, and never runs the caller's own script.
_HELPER = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer);"
    f"from {__name__} import _serve; _serve()"
)


def call_sparing_locks(work: Callable[[], Result], paths: Iterable[Path]) -> Result:
    """Do `work`, which opens `paths`: here if that is safe, and otherwise in a helper process.

    `work` and its result must be fit for pickling. Its errors, warnings and log reach the caller.
    """
    paths = list(paths)
    # Another thread could take a lock at any moment, so looking is not enough then.
    if len(sys._current_frames()) == 1 and not _may_be_open(paths):
        return work()
    result: Result = _call_in_helper(work, _descriptors_named(paths))
    return result


def _may_be_open(paths: list[Path]) -> bool:
    files = set()
    for path in paths:
        for end in ("", *SQLITE_SIDECARS):
            with suppress(OSError):
                status = (Path(os.path.realpath(path) + end) if end else path).stat()
                files.add((status.st_dev, status.st_ino))
    try:
        descriptors = [int(link.name) for link in Path("/proc/self/fd").iterdir()]
    except OSError:
        return True
    for fd in descriptors:
        with suppress(OSError):
            status = os.fstat(fd)
            if (status.st_dev, status.st_ino) in files:
                return True
    return False


def _descriptors_named(paths: list[Path]) -> list[int]:
    """Those that a path such as /dev/fd/5 goes through. The helper needs them too."""
    numbers = []
    for path in paths:
        for start in ("/dev/fd", "/proc/self/fd"):
            with suppress(ValueError, IndexError, OSError):
                os.fstat(number := int(path.relative_to(start).parts[0]))
                numbers.append(number)
    return numbers


def _call_in_helper(work: Callable[[], Any], descriptors: list[int]) -> Any:
    import subprocess

    done = subprocess.run(
        [_interpreter(), "-P", "-X", f"utf8={sys.flags.utf8_mode}", "-c", _HELPER],
        input=pickle.dumps([str(entry) for entry in sys.path]) + pickle.dumps(work),
        capture_output=True,
        pass_fds=descriptors,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        process_group=0,  # what Ctrl-C means is for the caller to decide
    )
    # Not the exit status: a caller that ignores SIGCHLD never learns it.
    _, mark, reply = done.stdout.partition(_HELPER.encode())
    if not mark:
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise SketchcastError(
            f"sketchcast's helper process ended early: {said or f'status {done.returncode}'}"
        )
    result, error, warned, logged = pickle.loads(reply)
    for name, level, text in logged:
        logging.getLogger(name).log(level, "%s", text)
    for message in warned:
        warnings.warn(message, stacklevel=4)
    if error:
        raise error
    return result


def _interpreter() -> str:
    """In a server that embeds Python, such as uWSGI, `sys.executable` is the server."""
    name = f"python{sys.version_info.major}.{sys.version_info.minor}"
    own = Path(sys.executable or "")
    for program in (
        own,
        Path(sys.exec_prefix, "bin", name),
        Path(sys.base_exec_prefix, "bin", name),
    ):
        if "python" in program.name.lower() and os.access(program, os.X_OK):
            return str(program)
    raise SketchcastError(
        f"found no {name} with which to start a helper process, and working in this one could"
        " drop its file locks; run the sketchcast command instead"
    )


def _serve() -> None:
    from logging.handlers import BufferingHandler

    result, failure = None, None
    logging.getLogger().addHandler(log := BufferingHandler(sys.maxsize))
    with warnings.catch_warnings(record=True) as caught:
        try:
            result = pickle.load(sys.stdin.buffer)()
        except Exception as error:
            failure = _portable(error)
    logged = [(record.name, record.levelno, record.getMessage()) for record in log.buffer]
    reply = pickle.dumps((result, failure, [each.message for each in caught], logged))
    # Whatever a site's start-up files have printed comes before the mark.
    sys.stdout.buffer.write(_HELPER.encode() + reply)


def _portable(error: Exception) -> Exception:
    """An error whose class takes other arguments than its text does not survive pickling."""
    with suppress(Exception):
        if str(pickle.loads(pickle.dumps(error))) == str(error):
            return error
    return SketchcastError(describe(error))
