"""What a file has beside its bytes, and handing that on to the file that replaces it."""

import array
import errno
import fcntl
import logging
import os
import stat
import struct
import sys
from contextlib import suppress
from pathlib import Path

log = logging.getLogger("sketchcast")

_ACL = "system.posix_acl_access"
_ACL_OWNING_GROUP = 4  # the tag of that entry
_OF_THE_CONTENT = ("security.ima", "security.evm")  # checksums, which would be wrong for new bytes
_GET_FLAGS = 0x80006601 | struct.calcsize("l") << 16
_SET_FLAGS = 0x40006602 | struct.calcsize("l") << 16
_FLAGS = 0x40CF  # chattr's s, u, c, S, d, A and j: those that a file with content can be given


def inherit(fd: int, model: Path, *, with_owner: bool = True) -> None:
    """Give an open file the owner, extended attributes, ACL, flags and mode of `model`.

    What this process may not set is named in a warning. The order matters: a change of owner
    clears capabilities and set-id bits, and attributes can be set only while the file is writable.
    """
    old, lost = model.stat(), []
    mode = stat.S_IMODE(old.st_mode)
    if not (with_owner and _set_owner(fd, old)):
        mode &= 0o777
        lost += ["owner or group"] * with_owner
    wanted = _attributes(model)
    if not with_owner:
        wanted.pop("security.capability", None)
    lost += _set_attributes(fd, wanted)
    if _ACL in lost:  # the group's bits were the ACL's mask, which may allow the group more
        mode &= ~0o070 | _group_access(wanted[_ACL] or b"") << 3
    _set_flags(fd, model)
    set_mode(fd, mode)
    if lost:
        log.warning("%s: its replacement cannot be given the same %s", model, ", ".join(lost))


def set_mode(fd: int, mode: int) -> None:
    if stat.S_IMODE(os.fstat(fd).st_mode) != mode:
        try:
            os.fchmod(fd, mode)
        except OSError as error:  # FAT and some network file systems have one mode for all files
            if error.errno not in (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS):
                raise


def _set_owner(fd: int, old: os.stat_result) -> bool:
    new = os.fstat(fd)
    if (new.st_uid, new.st_gid) == (old.st_uid, old.st_gid):
        return True
    # EPERM for a plain user, and EINVAL for an id that this user namespace does not map.
    with suppress(OSError):
        os.fchown(fd, old.st_uid, old.st_gid)
        return True
    for ids in (-1, old.st_gid), (old.st_uid, -1):
        with suppress(OSError):
            os.fchown(fd, *ids)
    return False


def _attributes(file: Path | int) -> dict[str, bytes | None]:
    """Each extended attribute's value, or None if it cannot be read."""
    found: dict[str, bytes | None] = {}
    with suppress(OSError, AttributeError):
        found = {name: None for name in os.listxattr(file) if name not in _OF_THE_CONTENT}
    for name in found:
        with suppress(OSError):
            found[name] = os.getxattr(file, name)
    return found


def _set_attributes(fd: int, wanted: dict[str, bytes | None]) -> list[str]:
    """Returns the names of those that could not be set."""
    present, lost = _attributes(fd), []
    if present == wanted:
        return [name for name, value in wanted.items() if value is None]
    set_mode(fd, 0o600)
    for name in present.keys() - wanted.keys():  # such as an ACL that the folder hands down
        with suppress(OSError):
            os.removexattr(fd, name)
    for name in sorted(wanted, key=lambda name: name == _ACL):  # an ACL may forbid writing
        value = wanted[name]
        if value is not None and name != _ACL and value == present.get(name):
            continue
        if value is None or not _set_attribute(fd, name, value):
            lost.append(name)
    return lost


def _set_attribute(fd: int, name: str, value: bytes) -> bool:
    try:
        os.setxattr(fd, name, value)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EIO):
            raise  # it may pass, so fail now and lose nothing
        with suppress(OSError):
            os.removexattr(fd, name)
        return False
    return True


def _group_access(acl: bytes) -> int:
    entries = struct.iter_unpack("<HHI", acl[4:])
    return next((bits for tag, bits, _ in entries if tag == _ACL_OWNING_GROUP), 0)


def _set_flags(fd: int, model: Path) -> None:
    if sys.platform != "linux":
        return
    old, new = array.array("i", [0, 0]), array.array("i", [0, 0])
    with suppress(OSError), model.open("rb", buffering=0) as file:
        fcntl.ioctl(file, _GET_FLAGS, old)
        fcntl.ioctl(fd, _GET_FLAGS, new)
        if differing := (old[0] ^ new[0]) & _FLAGS:
            new[0] ^= differing
            fcntl.ioctl(fd, _SET_FLAGS, new)
