"""Where `serve` listens, and the URLs at which it is reached."""

import fcntl
import ipaddress
import re
import socket
import struct
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from _sketchcast_node.errors import SketchcastError, describe
from _sketchcast_node.web.server import host_and_port

_SIOCGIFADDR = 0x8915
# The hosts that stand for all interfaces, each with the address that reaches it from this machine.
_EVERYWHERE = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}


@dataclass(frozen=True)
class Addresses:
    is_loopback: bool
    local_host: str  # how this machine reaches the daemon
    public_host: str  # and how the others do
    public_port: int | None  # None for the port that it listens on
    public_scheme: str
    hosts: tuple[str, ...]  # all that its certificate names

    def public(self, port: int) -> str:
        return host_and_port(self.public_host, self.public_port or port)

    def public_url(self, port: int) -> str:
        return f"{self.public_scheme}://{self.public(port)}"

    def local_url(self, port: int, host: str | None = None) -> str:
        scheme = "http" if self.is_loopback else "https"
        return f"{scheme}://{host_and_port(host or self.local_host, port)}"


def find_addresses(host: str, advertise: str | None) -> Addresses:
    host = host.strip("[]")
    is_loopback, own = _is_loopback(host), _own_addresses()
    scheme, public, port = "", host, None
    if advertise:
        scheme, public, port = _parse_advertised(advertise)
    elif host in _EVERYWHERE:
        public = own[0] if own and host != "::" else socket.gethostname()
    local = _EVERYWHERE.get(host, host)
    others = (*own, socket.gethostname(), "localhost") if host in _EVERYWHERE else ()
    hosts = tuple(filter(_is_host, dict.fromkeys((public, local, *others))))
    return Addresses(
        is_loopback, local, public, port, (scheme or "http") if is_loopback else "https", hosts
    )


def _parse_advertised(text: str) -> tuple[str, str, int | None]:
    with suppress(ValueError):
        parts = urlsplit(text.strip() if "://" in text else "//" + text.strip())
        host, is_plain = parts.hostname or "", not (parts.path.strip("/") or parts.query)
        if parts.scheme in ("", "http", "https") and is_plain and parts.port != 0:
            port = parts.port or {"http": 80, "https": 443}.get(parts.scheme)
            if _is_host(host) and host not in _EVERYWHERE:
                return parts.scheme, host, port
    raise SketchcastError(
        f"--advertise {text!r} is not an address that others can dial; give one such as"
        " https://files.example.com:8700, with no path"
    )


def _is_host(text: str) -> bool:
    try:
        return bool(re.fullmatch(rb"[\w.:-]{1,253}", text.encode("idna")))
    except UnicodeError:
        return False


def _is_loopback(host: str) -> bool:
    if host in _EVERYWHERE:
        return False
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise SketchcastError(f"cannot listen on {host}: {describe(error)}") from error
    return all(ipaddress.ip_address(address[4][0]).is_loopback for address in found)


def _own_addresses() -> list[str]:
    """This machine's IPv4 addresses beyond loopback, first that of its default route."""
    names = [name for _, name in socket.if_nameindex()]
    with suppress(OSError):
        routes = map(str.split, Path("/proc/net/route").read_text().splitlines())
        names = [fields[0] for fields in routes if fields[1:2] == ["00000000"]] + names
    found = []
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        for name in dict.fromkeys(names):
            with suppress(OSError):  # an interface without an address
                reply = fcntl.ioctl(probe, _SIOCGIFADDR, struct.pack("256s", name.encode()))
                found.append(socket.inet_ntoa(reply[20:24]))
    return [address for address in found if not address.startswith("127.")]
