"""The kernel's count of the bytes on a process's TCP sockets, read with `ss`."""

import re
import subprocess
from collections.abc import Mapping

Counts = Mapping[tuple[str, str], int]  # bytes sent and received, by local and remote address


def socket_counts(pid: int) -> Counts:
    """Each byte counts once, even if TCP sent it again. IP and TCP headers do not count."""
    listing = subprocess.run(["ss", "-HOtinp"], capture_output=True, text=True, check=True).stdout
    counts = {}
    for line in listing.splitlines():
        if f"pid={pid}," in line:
            local, remote = line.split()[3:5]
            amounts = re.findall(r"\bbytes_(?:acked|received):(\d+)", line)
            counts[local, remote] = sum(map(int, amounts))
    return counts


def growth(before: Counts, after: Counts) -> Counts:
    """What each socket carried between two readings."""
    if closed := set(before) - set(after):
        raise SystemExit(f"the sockets {sorted(closed)} were closed, and their counts are lost")
    return {ends: count - before.get(ends, 0) for ends, count in after.items()}
