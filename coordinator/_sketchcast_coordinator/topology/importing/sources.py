"""Find the input, a file or a topohub name, and read it in the format that its content shows."""

import codecs
import re
from importlib import resources
from pathlib import Path

from _sketchcast_coordinator.topology.errors import TopologyError, listing, quote, suggestion
from _sketchcast_coordinator.topology.importing.graph import (
    MAX_INPUT_BYTES,
    MAX_INPUT_LINES,
    Graph,
    too_many,
)
from _sketchcast_coordinator.topology.importing.recognising import read_graph
from _sketchcast_coordinator.topology.packing import unpack
from _sketchcast_coordinator.topology.text import check_size, decode, read_bounded

_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,100}encoding\s*=\s*["']([\w.-]+)""")
_COLOUR = re.compile(r"\x1b\[[0-9;]*[mK]")  # left by a program whose coloured output was saved
_ZOO = "the Internet Topology Zoo (Knight, Nguyen, Falkner, Bowden, Roughan; CC BY 4.0)"


def load_graph(name_or_path: str, encoding: str | None = None) -> tuple[Graph, str | None]:
    """The network, and who is to be credited for it, where that is known."""
    path = Path(name_or_path)
    if not path.exists():
        key, file = _find_in_topohub(name_or_path)
        groups = {"topozoo": f", from {_ZOO}", "sndlib": ", from SNDlib (Orlowski et al.)"}
        credit = f"{key} of TopoHub{groups.get(key.partition('/')[0], '')}"
        return parse_graph(read_bounded(file, MAX_INPUT_BYTES)), credit
    graph = parse_graph(read_bounded(path, MAX_INPUT_BYTES), encoding, path.name)
    return graph, _ZOO if "Topology Zoo" in graph.attributes.get("Creator", "") else None


def parse_graph(data: bytes, encoding: str | None = None, file_name: str = "") -> Graph:
    check_size(data, MAX_INPUT_BYTES)
    data = unpack(data, MAX_INPUT_BYTES)
    remedy = "save it as UTF-8, or name its encoding, as in --encoding cp1252"
    text = decode(data, _codec(encoding or _declared_encoding(data)), remedy)
    text = _COLOUR.sub("", text)
    if text.count("\n") > MAX_INPUT_LINES:
        raise too_many(MAX_INPUT_LINES, "lines", None)
    if not text.strip():
        raise TopologyError("the file is empty; is it the right file?")
    graph = read_graph(text, file_name)
    graph.check()
    return graph


def _declared_encoding(data: bytes) -> str:
    match = _DECLARED.match(data)
    # A declaration that can be read as ASCII is in no wider encoding, whatever it says.
    if match is None or re.match(rb"(?i)utf-?(16|32)", match[1]):
        return "utf-8"
    return match[1].decode()


def _codec(encoding: str) -> str:
    try:
        "a".encode(encoding)  # refuses codecs that are not for text, such as zip
        name = codecs.lookup(encoding).name
    except (LookupError, ValueError):
        name = None
    if name is None or name in ("idna", "punycode"):
        raise TopologyError(
            f"unknown encoding {quote(encoding)}; name one, as in --encoding cp1252"
        )
    return name


def _find_in_topohub(name: str) -> tuple[str, Path]:
    """The key and the file for `group/name`, or for a name that only one group has."""
    if Path(name).suffix or name.startswith(("/", ".")):
        raise TopologyError("no such file; check the path")
    try:
        data = Path(str(resources.files("topohub"))) / "data"
    except ImportError:
        raise TopologyError(
            "no such file; if it is a topohub name, install topohub with "
            "`pip install 'sketchcast[research]'`"
        ) from None
    files = {
        file.relative_to(data).as_posix().removesuffix(".json"): file
        for file in sorted(data.rglob("*.json"))
    }
    matches = [key for key in files if f"/{key}".casefold().endswith(f"/{name}".casefold())]
    if len(matches) > 1:
        raise TopologyError(f"topohub has several such networks; name one of {listing(matches)}")
    if not matches:
        raise TopologyError(
            f"no such file or topohub network{suggestion(name, files)}; "
            "give a path, or a name such as sndlib/polska or topozoo/Abilene"
        )
    return matches[0], files[matches[0]]
