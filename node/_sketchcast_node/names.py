"""File and node names. Both become one component of a path, so neither may hold more."""

import unicodedata

from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.limits import MAX_FILE_NAME_BYTES, MAX_NODE_NAME_BYTES


class BadNameError(SketchcastError, ValueError):
    """A name that cannot be used. As a ValueError it also fails a pydantic validation."""


def check_file_name(name: str) -> str:
    return _check("file", name, MAX_FILE_NAME_BYTES)


def check_node_name(name: str) -> str:
    if name.startswith("."):
        raise BadNameError(f"the node name {name[:80]!r} starts with a dot; choose another")
    return _check("node", name, MAX_NODE_NAME_BYTES)


def typed_node_name(text: str) -> str:
    """A name from a command line, with its accents composed as in a topology file."""
    return check_node_name(unicodedata.normalize("NFC", text))


def _check(kind: str, name: str, limit: int) -> str:
    if name.strip() in ("", ".", ".."):
        fault = "is empty or only dots"
    elif "/" in name or "\\" in name:
        fault = "holds a slash"
    elif any(unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") for c in name[: limit + 1]):
        fault = "holds a control character or is not valid Unicode"
    elif len(name) > limit or len(name.encode()) > limit:
        fault = f"is longer than {limit} bytes"
    else:
        return name
    raise BadNameError(f"the {kind} name {name[:80]!r} {fault}; choose another")
