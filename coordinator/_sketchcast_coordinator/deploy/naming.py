"""Host names for nodes, whose own names may be nearly any text."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

# A StatefulSet's name may have 52 characters, for "sketchcast-node-", the slug and a hash.
_SLUG_LENGTH = 24
_HASH_LENGTH = 10
_LOOKS_HASHED = re.compile(rf"(.*-)?[0-9a-f]{{{_HASH_LENGTH}}}")


def host_names(nodes: Sequence[str]) -> dict[str, str]:
    """A distinct DNS label for each node, such as `node-sao-paulo` for `São Paulo`.

    Names that would share a label each get a hash of their own. No label depends on the order of
    the nodes, so a node keeps its volume when the topology is edited.
    """
    slugs = {node: _slug(node) for node in nodes}
    uses = Counter(slugs.values())
    hosts = {}
    for node, slug in slugs.items():
        is_clear = slug and uses[slug] == 1 and not _LOOKS_HASHED.fullmatch(slug)
        digest = "" if is_clear else hashlib.sha256(node.encode()).hexdigest()[:_HASH_LENGTH]
        hosts[node] = "-".join(filter(None, ("node", slug, digest)))
    return hosts


def _slug(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name.casefold())
    bare = "".join(c for c in letters if not unicodedata.combining(c))
    return "-".join(re.findall("[a-z0-9]+", bare.lower()))[:_SLUG_LENGTH].rstrip("-")
