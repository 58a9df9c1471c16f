"""How a key's id appears in TLS. Imports nothing heavy, since every node's links use it."""

from typing import Any

_DOMAIN = ".sketchcast.invalid"
SOURCE_HOST = "source" + _DOMAIN


def host_of(key: str) -> str:
    """The host name under which the key with this id is certified."""
    return key + _DOMAIN


def caller_id(certificate: dict[str, Any] | None) -> str | None:
    """The id of the caller's key, from a connection's `peercert`, which TLS has verified."""
    for kind, name in (certificate or {}).get("subjectAltName", ())[:1]:
        if kind == "DNS" and name.endswith(_DOMAIN):
            return str(name.removesuffix(_DOMAIN))
    return None
