"""The patch format. docs/patches.md lists its fields."""

import struct
from bisect import bisect_right
from dataclasses import dataclass

from blake3 import blake3

from _sketchcast_node.coding.forms import SKETCHED, Code, Form, Rows, max_rows, stripe_lanes
from _sketchcast_node.coding.layout import Layout
from _sketchcast_node.coding.needs import SPARE, budget_rows, covering_rows
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.limits import MAX_FILE_BYTES

MAGIC = b"\x89SKETCH\n"
VERSION = 1
CHECKSUM_BYTES = 16
_FIELDS = struct.Struct(f"<8sIQ3I32s{CHECKSUM_BYTES}s")
HEADER_BYTES = _FIELDS.size + CHECKSUM_BYTES

_STRIPES = 16
_SAMPLE_ROWS = 64  # only to tell the user why a patch did not fit


@dataclass(frozen=True)
class Part:
    """One matrix of the body."""

    form: Form
    rows: int
    width: int

    @property
    def size(self) -> int:
        return 2 * self.rows * self.width


@dataclass(frozen=True)
class Header:
    layout: Layout  # of the new version
    rows: Rows  # per segment
    digest: bytes  # of the new version
    checksum: bytes = bytes(CHECKSUM_BYTES)  # of the body

    @property
    def code(self) -> Code:
        return Code(_STRIPES, int.from_bytes(self.digest[:8], "little"), locator=True)

    @property
    def covers(self) -> int:
        """Any change to so many blocks of each segment decodes."""
        blocks = self.layout.blocks_in(0)
        return blocks if self.rows.sketch >= blocks else max(self.rows.sketch - SPARE, 0)

    @property
    def patch_size(self) -> int:
        segments = range(self.layout.segments)
        return HEADER_BYTES + sum(part.size for s in segments for part in self.parts(s))

    def parts(self, segment: int) -> list[Part]:
        """What the body holds of this segment, in order."""
        blocks = self.layout.blocks_in(segment)
        return [
            Part(form, min(rows, max_rows(form, blocks)), _STRIPES * stripe_lanes(form, _STRIPES))
            for form, rows in zip(SKETCHED, self.rows, strict=True)
        ]

    def pack(self) -> bytes:
        size = self.layout.size
        fields = _FIELDS.pack(MAGIC, VERSION, size, *self.rows, self.digest, self.checksum)
        return fields + blake3(fields).digest(CHECKSUM_BYTES)


def header_for_budget(layout: Layout, digest: bytes, share: float) -> Header:
    return _header(layout, digest, budget_rows(share, layout, locator=True))


def header_for_size(layout: Layout, digest: bytes, size: int) -> Header:
    """The patch that covers the most in at most `size` bytes."""
    blocks = layout.blocks_in(0)

    def covering(changed: int) -> Header:
        return _header(layout, digest, covering_rows(changed, blocks, locator=True))

    if covering(blocks).patch_size <= size:
        return covering(blocks)
    changed = bisect_right(range(1, blocks - SPARE), size, key=lambda n: covering(n).patch_size)
    if not changed:
        raise SketchcastError(
            f"a patch of {size:,} bytes is too small to mend even one block of this file; "
            f"allow at least {covering(1).patch_size:,} bytes"
        )
    return covering(changed)


def _header(layout: Layout, digest: bytes, rows: Rows) -> Header:
    whole = rows.sketch >= layout.blocks_in(0)
    rows = Rows(rows.sketch) if whole else rows._replace(sample=_SAMPLE_ROWS)
    return Header(layout, rows, digest)


def unpack_header(start: bytes, patch_size: int, name: str) -> Header:
    """Read the start of a patch. What it claims is checked against the size that the patch has."""
    again = "copy it again, or make a new one"
    if not start or not MAGIC.startswith(start[: len(MAGIC)]):
        raise SketchcastError(
            f"{name} is {'not a sketchcast patch' if start else 'empty'}; "
            "name a patch from `sketchcast sketch` first, then the file to update"
        )
    if len(start) < HEADER_BYTES:
        raise SketchcastError(f"{name} is cut off after {len(start)} bytes; {again}")
    _, version, size, sketch, locator, sample, digest, checksum = _FIELDS.unpack_from(start)
    if version != VERSION:
        raise SketchcastError(
            f"{name} has patch format version {version}, and this release reads only {VERSION}; "
            "upgrade sketchcast, or copy the patch again if it is damaged"
        )
    header = Header(Layout(size), Rows(sketch, locator, sample), digest, checksum)
    if header.pack() != start[:HEADER_BYTES]:
        raise SketchcastError(f"{name} is damaged: its header fails its checksum; {again}")
    if size > MAX_FILE_BYTES:
        raise SketchcastError(
            f"{name} claims a file of {size:,} bytes, over the limit of {MAX_FILE_BYTES >> 40} TiB"
        )
    blocks = header.layout.blocks_in(0)
    if not min(blocks, SPARE) <= sketch <= blocks or locator > blocks:
        raise SketchcastError(f"{name} is damaged: its rows do not fit its file's size; {again}")
    expected = header.patch_size
    if patch_size != expected:
        fault = "cut off" if patch_size < expected else "damaged"
        raise SketchcastError(
            f"{name} is {fault}: it has {patch_size:,} bytes and should have {expected:,}; {again}"
        )
    return header
