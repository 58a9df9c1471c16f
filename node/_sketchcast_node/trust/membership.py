"""What a replica keeps about its fleet, so that `join --data DIR` alone resumes.

| in `fleet/` | holds |
| --- | --- |
| `membership.json` | the source's address and authority, the node's name and its settings |
| `identity.pem` | the node's key and certificate |
| `candidate.pem` | a key that has applied and has had no answer yet |

A candidate is stored before it is used, so an answer that is lost costs no use of the invite.
"""

import re
from pathlib import Path
from typing import Literal

from cryptography import x509

from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.schema import Frozen, NodeName
from _sketchcast_node.trust import stored
from _sketchcast_node.trust.certificates import certified_id, parse_certificate
from _sketchcast_node.trust.keys import PrivateKey, key_bytes, new_key, read_key
from _sketchcast_node.trust.private import write_private


class Settings(Frozen):
    """The flags of `join` that are stored for its next start."""

    into: Path | None = None
    run: str | None = None
    one_copy: bool = False
    relay: str | None = None
    only: tuple[str, ...] = ()
    bwlimit: int | None = None


class Membership(Frozen):
    format: Literal[1] = 1
    address: str
    authority: str
    name: NodeName
    invite: str | None = None  # the hash of the last one that it was given
    settings: Settings = Settings()

    @property
    def fleet(self) -> str:
        return certified_id(parse_certificate(self.authority))


def relay_address(text: str) -> tuple[str, int]:
    """`HOST:PORT`, `[IPV6]:PORT` or `:PORT` as a host and a port."""
    pattern = r"(?:https?://)?(?:\[([0-9a-fA-F:.]{2,45})\]|([\w.-]{0,253})):([0-9]{1,5})/?"
    match = re.fullmatch(pattern, text.strip(), re.ASCII)
    if not match or not 0 < int(match[3]) < 65536:
        raise SketchcastError(
            f"--relay {text!r} is not an address such as 10.0.0.7:8701, with a port from 1 to 65535"
        )
    return match[1] or match[2], int(match[3])


class ReplicaFolder:
    def __init__(self, data: Path) -> None:
        self.data, folder = data, data / stored.FLEET_FOLDER
        self.identity = folder / "identity.pem"
        self._candidate = folder / "candidate.pem"
        self._membership = folder / stored.MEMBERSHIP_FILE
        self._remedy = f"delete {folder}, revoke this node, and join with a new invite"
        if (folder / stored.ROSTER_FILE).exists():
            raise SketchcastError(f"{data} belongs to `sketchcast serve`; choose another --data")

    def load(self) -> Membership | None:
        if not self._membership.exists():
            return None
        membership = stored.load(self._membership, Membership, self._remedy)
        self._parse(membership.authority, self._membership)
        return membership

    def save(self, membership: Membership) -> None:
        stored.save(self._membership, membership)

    def key(self) -> PrivateKey:
        return read_key(self.identity, self._remedy)

    def certificate(self) -> x509.Certificate:
        return self._parse(self.identity.read_text(errors="replace"), self.identity)

    def keep_identity(self, key: PrivateKey, certificate: str) -> None:
        write_private(self.identity, key_bytes(key) + certificate.encode())

    def candidate(self) -> PrivateKey:
        if not self._candidate.exists():
            write_private(self._candidate, key_bytes(new_key()))
        return read_key(self._candidate, "delete it")

    def drop_candidate(self) -> None:
        self._candidate.unlink(missing_ok=True)

    def _parse(self, text: str, path: Path) -> x509.Certificate:
        try:
            return parse_certificate(text)
        except ValueError:
            raise SketchcastError(f"{path} is damaged; {self._remedy}") from None
