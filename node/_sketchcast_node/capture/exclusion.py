"""The patterns of `--exclude`, which read as those of a .gitignore file do."""

import os
import re
from collections.abc import Callable, Iterable

from _sketchcast_node.errors import SketchcastError

_TOKEN = re.compile(r"\\(.)|\[([!^]?+)(\]?+[^\]/]*)\]|(\*+)|(.)", re.DOTALL)


class Exclusion:
    """Decides on paths from the top of a folder. The walk does not enter an excluded folder."""

    def __init__(self, patterns: Iterable[str] = ()) -> None:
        regexes = {text: _path(text) for text in patterns}
        self._any = _matcher(regex for text, regex in regexes.items() if not text.endswith("/"))
        self._folders = _matcher(regexes.values())

    def __bool__(self) -> bool:
        return self._folders is not None

    def covers(self, path: bytes, *, is_folder: bool) -> bool:
        matches = self._folders if is_folder else self._any
        return matches is not None and matches(os.fsdecode(path)) is not None

    def kept(self, folder: bytes, names: list[bytes]) -> list[bytes]:
        """The names in this folder, less those that are excluded whatever their kind."""
        if (matches := self._any) is None or not names:
            return names
        start = folder + b"/" if folder else b""
        paths = os.fsdecode(start + (b"\0" + start).join(names)).split("\0")
        return [name for name, path in zip(names, paths, strict=True) if not matches(path)]


def _matcher(regexes: Iterable[str]) -> Callable[[str], object | None] | None:
    either = "|".join(regexes)
    return re.compile(either, re.DOTALL).fullmatch if either else None


def _path(pattern: str) -> str:
    """The regular expression for a whole path."""
    parts = [part for part in pattern.split("/") if part not in ("", ".")]
    if not parts or ".." in parts:
        raise SketchcastError(
            f"--exclude {pattern!r} names nothing inside the folder; write a pattern such as"
            " '*.tmp', or a path from the folder's top such as 'build/cache'"
        )
    if pattern.startswith("!"):
        raise SketchcastError(
            f"--exclude {pattern!r}: a pattern cannot be negated; write \\! for a name's own !"
        )
    *folders, last = parts
    regex = "" if "/" in pattern.rstrip("/") else "(?:.*/)?+"
    regex += "".join("(?:[^/]+/)*" if part == "**" else f"{_name(part)}/" for part in folders)
    regex += ".+" if last == "**" else _name(last)
    try:
        re.compile(regex)
    except re.error as error:
        raise SketchcastError(f"--exclude {pattern!r} is not a pattern: {error.msg}") from error
    return regex


def _name(pattern: str) -> str:
    """The regular expression for one name of a path."""
    runs = [""]  # what stands between the stars
    for escaped, negation, members, stars, other in _TOKEN.findall(pattern):
        if stars:
            runs.append("")
        elif members:
            ranges = "-".join(map(re.escape, members.split("-")))
            runs[-1] += f"(?!/)[{'^' if negation else ''}{ranges}]"
        else:
            runs[-1] += "[^/]" if other == "?" else re.escape(escaped or other)
    if len(runs) == 1:
        return runs[0]
    # The first place where a run fits is as good as any, so many stars need no backtracking.
    return runs[0] + "".join(f"(?>[^/]*?{run})" for run in runs[1:-1]) + f"[^/]*{runs[-1]}"
