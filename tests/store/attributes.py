"""Setting and reading what a file has beside its bytes."""

import os
import struct
import subprocess

import pytest

ACCESS, DEFAULT = "system.posix_acl_access", "system.posix_acl_default"


def acl(group, named_user=6):
    """The owner and user 1234 may write, the group has these bits, and others have none."""
    nobody = 0xFFFFFFFF
    entries = (1, 6, nobody), (2, named_user, 1234), (4, group, nobody), (16, 6, nobody)
    return b"\2\0\0\0" + b"".join(struct.pack("<HHI", *e) for e in (*entries, (32, 0, nobody)))


def set_attribute(path, name, value):
    try:
        os.setxattr(path, name, value)
    except OSError as error:
        pytest.skip(f"no {name} here: {error}")


def mode_of(path):
    return path.stat().st_mode & 0o7777


def everything_about(path):
    status, names = path.stat(), os.listxattr(path)
    flags = subprocess.run(["lsattr", path], capture_output=True).stdout.split()[:1]
    return (
        status.st_mode,
        status.st_uid,
        status.st_gid,
        {n: os.getxattr(path, n) for n in names},
        flags,
    )
