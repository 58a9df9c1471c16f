"""TLS for REST and peer links alike."""

import ssl
from pathlib import Path

from _sketchcast_node.errors import SketchcastError, describe


def server_context(cert: Path | None, key: Path | None) -> ssl.SSLContext | None:
    if cert is None:
        if key:
            raise SketchcastError("--tls-key needs --tls-cert")
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(cert, key)
    except OSError as error:
        raise SketchcastError(
            f"cannot use the TLS certificate {cert} with the key {key or cert}: {describe(error)}"
        ) from error
    return context


def client_context(authority: Path | None) -> ssl.SSLContext:
    """Trusts the certificates in `authority`, or the system's without one."""
    try:
        return ssl.create_default_context(cafile=authority)
    except OSError as error:
        raise SketchcastError(f"cannot read the TLS CA {authority}: {describe(error)}") from error
