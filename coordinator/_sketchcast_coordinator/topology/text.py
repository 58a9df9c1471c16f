"""From a file's bytes to its text, in the encodings that editors save."""

import codecs
import re
from pathlib import Path

from _sketchcast_coordinator.topology.errors import TopologyError

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_bounded(path: Path, limit: int) -> bytes:
    """The bytes of a file or a pipe. No more than the limit is ever held."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise TopologyError(f"cannot be read ({error.strerror}); check the path") from error
    check_size(data, limit)
    return data


def check_size(data: bytes, limit: int, what: str = "file") -> None:
    if len(data) > limit:
        raise TopologyError(
            f"the {what} is larger than the limit of {limit >> 20} MiB; is it the right file?"
        )


def decode(data: bytes, unmarked: str = "utf-8", remedy: str = "save it as UTF-8") -> str:
    """The text, with newlines as line ends. `unmarked` applies unless the bytes tell better."""
    encoding = _marked_encoding(data) or unmarked
    try:
        text = _tidy(data.decode(encoding))
    except UnicodeDecodeError as error:
        line = _tidy(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        raise TopologyError(
            f"the file is not {encoding.upper()} text (byte 0x{data[error.start]:02X}); {remedy}",
            line,
        ) from None
    if "\0" in text:
        raise TopologyError(
            "the file holds a zero byte, so it is not text; unpack it or save it as text",
            text.count("\n", 0, text.index("\0")) + 1,
        )
    return text


def check_not_wrapped(text: str) -> None:
    """Refuse what is pasted along with a file, which a parser would blame on something else."""
    if match := re.search(r"^[ \t]*(```|//|/\*)", text, re.MULTILINE):
        what = "a Markdown code fence" if match[1] == "```" else f"a {match[1]} comment"
        raise TopologyError(
            f"{what} is no part of the format; remove it", text.count("\n", 0, match.end()) + 1
        )


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, the zeros around a first ASCII character give the width and the order.
    return {
        (True, False, False, False): "utf-32-le",
        (False, False, False, True): "utf-32-be",
        (True, False, True, False): "utf-16-le",
        (False, True, False, True): "utf-16-be",
    }.get(tuple(map(bool, data[:4])))  # type: ignore[arg-type]


def _tidy(text: str) -> str:
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
