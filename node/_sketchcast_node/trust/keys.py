"""Keys, their short names, and signatures. All are ECDSA on P-256, which browsers accept too."""

import hashlib
import logging
from pathlib import Path

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.trust.private import write_private

log = logging.getLogger("sketchcast")

PrivateKey = ec.EllipticCurvePrivateKey
PublicKey = ec.EllipticCurvePublicKey

KEY_ID_BYTES = 20
_ECDSA = ec.ECDSA(hashes.SHA256())


def new_key() -> PrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def key_bytes(key: PrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def read_key(path: Path, remedy: str) -> PrivateKey:
    try:
        key = serialization.load_pem_private_key(path.read_bytes(), password=None)
    except (FileNotFoundError, ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, PrivateKey):
        raise SketchcastError(f"the key {path} is missing or damaged; {remedy}")
    if path.stat().st_mode & 0o077:  # as after a copy that did not keep permissions
        log.warning("%s was open to other users; it is now private again", path)
        write_private(path, path.read_bytes())
    return key


def public_bytes(key: PublicKey) -> bytes:
    return key.public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )


def public_key(candidate: object) -> PublicKey:
    """A key from a certificate or a request. Raises ValueError if it is of another kind."""
    if not isinstance(candidate, PublicKey) or not isinstance(candidate.curve, ec.SECP256R1):
        raise ValueError("the key is not on the curve P-256")
    return candidate


def parse_public(data: bytes) -> PublicKey:
    return public_key(serialization.load_der_public_key(data))


def key_id(key: PublicKey) -> str:
    """The key's fingerprint, in hex. It names a node, or a fleet, for the life of the key."""
    return hashlib.sha256(public_bytes(key)).digest()[:KEY_ID_BYTES].hex()


def sign(key: PrivateKey, statement: bytes) -> bytes:
    return key.sign(statement, _ECDSA)


def is_signed(key: PublicKey, statement: bytes, signature: bytes) -> bool:
    try:
        key.verify(signature, statement, _ECDSA)
    except InvalidSignature:
        return False
    return True
