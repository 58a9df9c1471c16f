"""Noticing that the other end of a quiet connection is gone. Imports nothing heavy."""

import socket
from contextlib import suppress

_PROBING = {"TCP_KEEPIDLE": 20, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 4}


def keep_alive(connection: socket.socket) -> socket.socket:
    """A request may wait hours for a delivery. Without probes, a NAT would forget it meanwhile,
    and nobody would notice that the other machine has restarted. With them it fails in a minute.
    """
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, True)
    for option, value in _PROBING.items():
        with suppress(AttributeError, OSError):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
    return connection
