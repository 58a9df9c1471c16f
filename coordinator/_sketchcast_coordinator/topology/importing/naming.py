"""Give a foreign graph's nodes usable names, and find the nodes that a user means."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from _sketchcast_coordinator.topology.checks import folder_key
from _sketchcast_coordinator.topology.errors import TopologyError, listing, quote, suggestion
from _sketchcast_coordinator.topology.importing.graph import tidy
from _sketchcast_node.limits import MAX_NODE_NAME_BYTES

_SUFFIX_BYTES = 28


def name_nodes(labels: Mapping[str, str]) -> dict[str, str]:
    """A name for each id: its label, or else its id. A repeated label is followed by the id."""
    room = MAX_NODE_NAME_BYTES - _SUFFIX_BYTES
    wanted = {
        node: _fit(label, room) or _fit(node, room) or "node" for node, label in labels.items()
    }
    uses = Counter(map(folder_key, wanted.values()))
    taken = set(uses)
    names = {}
    for place, (node, name) in enumerate(wanted.items()):
        if uses[folder_key(name)] > 1:
            stem = f"{name}-{_fit(node, 16) if labels[node] else place}"
            name, attempt = stem, place
            while folder_key(name) in taken:
                name, attempt = f"{stem}-{attempt}", attempt + 1
            taken.add(folder_key(name))
        names[node] = name
    return names


def _fit(text: str, size: int) -> str:
    """The text as a folder's name of at most `size` bytes."""
    plain = "".join(c for c in re.sub(r"[/\\]", "-", text[:1000]) if c.isprintable())
    cut = unicodedata.normalize("NFC", plain).lstrip(". ").encode()[:size]
    return cut.decode(errors="ignore").strip()


class Finder:
    """Finds nodes by id, label or given name; letter case counts only where it decides."""

    def __init__(self, labels: Mapping[str, str], names: Mapping[str, str]) -> None:
        self._names = names
        self._exact: dict[str, dict[str, None]] = defaultdict(dict)
        self._loose: dict[str, dict[str, None]] = defaultdict(dict)
        for node, label in labels.items():
            for word in (node, f"id:{node}", label, names[node]):
                if word:
                    self._exact[_spaced(word)][node] = None
                    self._loose[folder_key(_spaced(word))][node] = None

    def one(self, word: str, role: str) -> str:
        nodes = self._matches(word)
        if not nodes:
            raise TopologyError(
                f"no node has the id or label {quote(word)} of the {role}"
                f"{suggestion(word, self._names.values())}; --list shows them all"
            )
        if len(nodes) > 1:
            choices = [f"{quote('id:' + node)} for {self._names[node]}" for node in nodes]
            raise TopologyError(
                f"the {role} {quote(word)} fits {len(nodes)} nodes; write {listing(choices)}"
            )
        return nodes[0]

    def several(self, arguments: Iterable[str], role: str) -> list[str]:
        """The nodes of comma-separated lists. A label may hold commas: the longest one wins."""
        nodes = []
        for argument in arguments:
            parts = argument.split(",")
            while parts:
                spans = range(len(parts), 1, -1)
                size = next((n for n in spans if self._matches(",".join(parts[:n]))), 1)
                word, parts = ",".join(parts[:size]).strip(), parts[size:]
                if word:
                    nodes.append(self.one(word, role))
        return list(dict.fromkeys(nodes))

    def _matches(self, word: str) -> list[str]:
        word = _spaced(word)
        return list(self._exact.get(word) or self._loose.get(folder_key(word), {}))


def _spaced(word: str) -> str:
    return tidy(word.replace(",", " , "))
