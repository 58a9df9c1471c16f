"""The fleet's certificates.

The *authority* is a key at the source, with a self-signed certificate. It certifies each node's
key under one host name that is made from the key's id. A node that dials a neighbour asks TLS for
that host name, so it reaches the right key at whatever address. Only the source's certificate also
names real hosts, so no other node can pass for the source to a publisher or a browser.
"""

import ipaddress
import ssl
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from _sketchcast_node.trust.hosts import host_of
from _sketchcast_node.trust.keys import PrivateKey, PublicKey, key_id, public_key

LIFETIME = timedelta(days=365)
RENEW_AFTER = timedelta(days=30)
_CLOCK_SLACK = timedelta(days=7)  # a certificate starts early, for machines whose clock is slow
_FOR_EVER = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)  # RFC 5280's "no expiry"


def new_authority(key: PrivateKey) -> x509.Certificate:
    name = _name(f"sketchcast fleet {key_id(key.public_key())}")
    return (
        _draft(name, key.public_key(), datetime.now(UTC), is_authority=True)
        .issuer_name(name)
        .not_valid_after(_FOR_EVER)
        .sign(key, hashes.SHA256())
    )


def certify(
    authority: x509.Certificate,
    authority_key: PrivateKey,
    key: PublicKey,
    name: str,
    hosts: Iterable[str] = (),
    now: datetime | None = None,
) -> x509.Certificate:
    now = now or datetime.now(UTC)
    names = [_general_name(host) for host in dict.fromkeys((host_of(key_id(key)), *hosts))]
    # A common name may have only 64 bytes, and some programs would take it for a host name.
    subject = x509.Name([*_name(key_id(key)), x509.NameAttribute(NameOID.PSEUDONYM, name)])
    uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
    issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key())
    return (
        _draft(subject, key, now, is_authority=False)
        .issuer_name(authority.subject)
        .not_valid_after(now + LIFETIME)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
        .add_extension(issuer, critical=False)
        .sign(authority_key, hashes.SHA256())
    )


def is_due(certificate: x509.Certificate) -> bool:
    """Whether to renew it: it is old, or the clock has gone back to before its start."""
    age = datetime.now(UTC) - certificate.not_valid_before_utc - _CLOCK_SLACK
    return not -_CLOCK_SLACK < age < RENEW_AFTER


def has_expired(certificate: x509.Certificate) -> bool:
    return datetime.now(UTC) >= certificate.not_valid_after_utc


def is_issued_by(certificate: x509.Certificate, authority: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(authority)
    except (ValueError, TypeError, InvalidSignature):
        return False
    return True


def certified_id(certificate: x509.Certificate) -> str:
    return key_id(public_key(certificate.public_key()))


def certified_name(certificate: x509.Certificate) -> str:
    names = certificate.subject.get_attributes_for_oid(NameOID.PSEUDONYM)
    return str(names[0].value) if names else ""


def pem(certificate: x509.Certificate) -> str:
    return certificate.public_bytes(serialization.Encoding.PEM).decode()


def parse_certificate(text: str) -> x509.Certificate:
    """Raises ValueError."""
    return x509.load_pem_x509_certificate(text.encode())


def signing_request(key: PrivateKey) -> str:
    request = x509.CertificateSigningRequestBuilder().subject_name(_name("sketchcast node"))
    return request.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM).decode()


def requested_key(text: str) -> PublicKey:
    """The key that made a signing request. Raises ValueError."""
    try:
        request = x509.load_pem_x509_csr(text.encode())
        if not request.is_signature_valid:
            raise ValueError("it is not signed by its own key")
        return public_key(request.public_key())
    except (UnsupportedAlgorithm, x509.InvalidVersion) as error:
        raise ValueError(str(error)) from error


def tls_context(authority: str, identity: Path | None, *, listening: bool) -> ssl.SSLContext:
    """Trusts only `authority`. `identity` is a file with one's own key and certificate."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if listening else ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(cadata=authority)
    if listening:
        # Publishers, browsers and nodes that are joining have no certificate. Routes check.
        context.verify_mode = ssl.CERT_OPTIONAL
        context.num_tickets = 0
    else:
        context.minimum_version = ssl.TLSVersion.TLSv1_3
    if identity:
        context.load_cert_chain(identity)
    return context


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host.encode("idna").decode())


def _draft(
    subject: x509.Name, key: PublicKey, now: datetime, *, is_authority: bool
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=True,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    constraints = x509.BasicConstraints(is_authority, 0 if is_authority else None)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _CLOCK_SLACK)
        .add_extension(constraints, critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )
