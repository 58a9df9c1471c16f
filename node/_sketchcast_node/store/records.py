"""The small file that says which version a copy is."""

import json
import logging
from pathlib import Path
from typing import Any, NamedTuple, get_args

from _sketchcast_node.coding.forms import Rows
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.protocol.manifest import Manifest, Stamp
from _sketchcast_node.schema import Kind

log = logging.getLogger("sketchcast")

RECORD_FORMAT = 2  # format 1 has no `format` key, and none of the keys that have a default below


class Record(NamedTuple):
    manifest: Manifest
    basis: bytes  # a relay's coding vectors; empty for a plain copy
    checksum: bytes  # of the copy. For a plain one, that is the version's digest
    inode: int | None = None  # of the new copy, while the record is pending

    @classmethod
    def of(cls, manifest: Manifest, basis: bytes = b"", checksum: bytes | None = None) -> "Record":
        """What is sent unasked matters only while a version is news, so that is left out."""
        lasting = manifest._replace(budget=Rows(), unchanged=False)
        return cls(lasting, basis, checksum or manifest.digest)

    def dump(self) -> bytes:
        manifest = self.manifest
        fields = {
            "format": RECORD_FORMAT,
            **manifest.stamp._asdict(),
            "size": manifest.size,
            "digest": manifest.digest.hex(),
            "basis": self.basis.hex(),
            "checksum": self.checksum.hex(),
            "kind": manifest.kind,
            "mode": manifest.mode,
            "is_fixed": manifest.is_fixed,
            "compresses": manifest.compresses,
            "link_rate": manifest.link_rate,
            "signature": manifest.signature.hex(),
            "inode": self.inode,
        }
        return json.dumps(fields).encode() + b"\n"

    @classmethod
    def load(cls, path: Path) -> "Record | None":
        try:
            fields = json.loads(path.read_bytes())
            if fields.get("format", 1) > RECORD_FORMAT:
                raise SketchcastError(
                    f"{path} has format {fields['format']}, and this sketchcast reads formats up to"
                    f" {RECORD_FORMAT}; upgrade sketchcast"
                )
            basis, checksum = bytes.fromhex(fields["basis"]), bytes.fromhex(fields["checksum"])
            return cls(_manifest(path.name, fields), basis, checksum, fields.get("inode"))
        except (OSError, ValueError, TypeError, KeyError, AttributeError, OverflowError):
            log.warning("%s is damaged; its file will be checked against the next version", path)
            return None


def _manifest(name: str, fields: dict[str, Any]) -> Manifest:
    era, version, size = (abs(int(fields[key])) for key in ("era", "version", "size"))
    digest, kind, mode = (
        bytes.fromhex(fields["digest"]),
        fields.get("kind", "file"),
        fields.get("mode"),
    )
    if kind not in get_args(Kind) or len(digest) != 32:
        raise ValueError(kind)
    return Manifest(
        name=name,
        stamp=Stamp(era, version),
        size=size,
        digest=digest,
        budget=Rows(),
        kind=kind,
        mode=None if mode is None else mode & 0o777,
        is_fixed=bool(fields.get("is_fixed")),
        compresses=bool(fields.get("compresses")),
        link_rate=abs(int(fields.get("link_rate", 0))),
        signature=bytes.fromhex(fields.get("signature", "")),
    )
