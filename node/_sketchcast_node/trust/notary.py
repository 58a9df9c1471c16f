"""Delivery's signatures: the source's on versions, and each node's on its reports."""

from collections.abc import Callable
from dataclasses import dataclass

from _sketchcast_node.trust.keys import PrivateKey, PublicKey, is_signed, sign


@dataclass(frozen=True)
class FleetNotary:
    authority: PublicKey
    own: PrivateKey  # at the source, the authority's key
    key_of: Callable[[str], PublicKey | None] = lambda _: None  # only the source knows the nodes

    def sign(self, statement: bytes) -> bytes:
        return sign(self.own, statement)

    def verify(self, statement: bytes, signature: bytes) -> bool:
        return is_signed(self.authority, statement, signature)

    def verify_member(self, node: str, statement: bytes, signature: bytes) -> bool:
        key = self.key_of(node)
        return key is not None and is_signed(key, statement, signature)
