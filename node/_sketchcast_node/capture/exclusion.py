"""The patterns of `--exclude`, which read as those of a .gitignore file do."""

import os
import re
from collections.abc import Iterable

from _sketchcast_node.errors import SketchcastError

_TOKEN = re.compile(r"\\(.)|\[([!^]?+)(\]?+[^\]/]*)\]|(\*+)|(.)", re.DOTALL)


class Exclusion:
    """Decides on paths from the top of a folder. The walk does not enter an excluded folder."""

    def __init__(self, patterns: Iterable[str] = ()) -> None:
        self._patterns = [_Pattern(text) for text in patterns]

    def __bool__(self) -> bool:
        return bool(self._patterns)

    def covers(self, path: bytes, *, is_folder: bool) -> bool:
        text = os.fsdecode(path)
        name = text.rpartition("/")[2]
        for pattern in self._patterns:
            if (is_folder or not pattern.folders_only) and pattern.matches(
                text if pattern.is_anchored else name
            ):
                return True
        return False


class _Pattern:
    def __init__(self, text: str) -> None:
        parts = [part for part in text.split("/") if part not in ("", ".")]
        if not parts or ".." in parts:
            raise SketchcastError(
                f"--exclude {text!r} names nothing inside the folder; write a pattern such as"
                " '*.tmp', or a path from the folder's top such as 'build/cache'"
            )
        if text.startswith("!"):
            raise SketchcastError(
                f"--exclude {text!r}: a pattern cannot be negated; write \\! for a name's own !"
            )
        self.folders_only = text.endswith("/")
        self.is_anchored = "/" in text.rstrip("/")
        *folders, last = parts
        regex = "".join("(?:[^/]+/)*" if part == "**" else f"{_name(part)}/" for part in folders)
        try:
            self.matches = re.compile(
                regex + (".+" if last == "**" else _name(last)), re.S
            ).fullmatch
        except re.error as error:
            raise SketchcastError(f"--exclude {text!r} is not a pattern: {error.msg}") from error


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
