"""Finding ports on loopback."""

import random
import socket
from collections.abc import Container

HOST = "127.0.0.1"


def is_free(port: int) -> bool:
    try:
        socket.create_server((HOST, port)).close()
    except OSError:
        return False
    return True


def free_port(taken: Container[int] = ()) -> int:
    """A port below those of outgoing connections, so it stays free while its daemon restarts."""
    ports = random.SystemRandom().sample(range(12_000, 32_000), 2000)
    return next(port for port in ports if port not in taken and is_free(port))
