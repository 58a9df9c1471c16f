"""The signatures that delivery asks for: the source's on versions, and each node's on receipts."""

from collections.abc import Callable
from dataclasses import dataclass

from _sketchcast_node.trust.keys import PrivateKey, PublicKey, is_signed, sign

# A node's key also signs for TLS. This keeps a receipt from ever meaning anything else.
_RECEIPT = b"sketchcast receipt\0"


@dataclass(frozen=True)
class FleetNotary:
    authority: PublicKey
    own: PrivateKey  # at the source, the authority's key
    key_of: Callable[[str], PublicKey | None] = lambda _: None  # only the source knows the nodes

    def sign(self, statement: bytes) -> bytes:
        return sign(self.own, statement)

    def verify(self, statement: bytes, signature: bytes) -> bool:
        return is_signed(self.authority, statement, signature)

    def vouch(self, statement: bytes) -> bytes:
        return sign(self.own, _RECEIPT + statement)

    def is_vouched(self, node: str, statement: bytes, proof: bytes) -> bool:
        key = self.key_of(node)
        return key is not None and is_signed(key, _RECEIPT + statement, proof)
