"""The kernel's count of the bytes on a process's TCP sockets, read with `ss`."""

import re
import subprocess
from collections.abc import Mapping
from typing import Literal

Counts = Mapping[tuple[str, str], int]  # bytes, by local and remote address
_FIELDS = {"both": "acked|received", "sent": "acked", "received": "received"}


def socket_counts(pid: int, way: Literal["both", "sent", "received"] = "both") -> Counts:
    """Each byte counts once, even if TCP sent it again. IP and TCP headers do not count."""
    listing = subprocess.run(["ss", "-HOtinp"], capture_output=True, text=True, check=True).stdout
    counts = {}
    for line in listing.splitlines():
        if f"pid={pid}," in line:
            local, remote = line.split()[3:5]
            amounts = re.findall(rf"\bbytes_(?:{_FIELDS[way]}):(\d+)", line)
            counts[local, remote] = sum(map(int, amounts))
    return counts


def growth(before: Counts, after: Counts) -> Counts:
    """What each socket carried between two readings."""
    if closed := set(before) - set(after):
        raise SystemExit(f"the sockets {sorted(closed)} were closed, and their counts are lost")
    return {ends: count - before.get(ends, 0) for ends, count in after.items()}
