"""What identifies a version, how versions are ordered, and the parts in which one travels."""

from functools import lru_cache
from typing import Annotated, NamedTuple

from blake3 import blake3
from pydantic import AfterValidator, Field

from _sketchcast_node.coding.forms import SKETCHED, Form, Rows, max_rows
from _sketchcast_node.coding.layout import SEGMENT_BLOCKS, Layout
from _sketchcast_node.limits import MAX_FILE_BYTES
from _sketchcast_node.schema import FileName, Kind

Count = Annotated[int, Field(ge=0, lt=1 << 62)]
Signature = Annotated[bytes, Field(max_length=128)]


def _check_rows(rows: Rows) -> Rows:
    if not 0 <= min(rows) <= max(rows) <= 1 << 20:
        raise ValueError("no segment has that many rows")
    return rows


RowCounts = Annotated[Rows, AfterValidator(_check_rows)]

# A run of rows that only ever grows at its end: one form of one segment, or all the blocks.
Part = tuple[Form, int]
WHOLE: Part = (Form.WHOLE, 0)


class Stamp(NamedTuple):
    """A version's place in time. The era tells a wiped source's versions from its earlier ones."""

    era: Count = 0
    version: Count = 0

    def follows(self, other: "Stamp") -> bool:
        return self.version > other.version and self.era >= other.era

    def reaches(self, floor: "Stamp") -> bool:
        return self.version >= floor.version and self.era >= floor.era

    def join(self, other: "Stamp") -> "Stamp":
        return Stamp(max(self.era, other.era), max(self.version, other.version))


class Manifest(NamedTuple):
    name: FileName
    stamp: Stamp
    size: Annotated[int, Field(ge=0, le=MAX_FILE_BYTES)]
    digest: Annotated[bytes, Field(min_length=32, max_length=32)]
    budget: RowCounts = Rows()  # the rows that the source pushes, per segment
    unchanged: bool = False  # the version before had this digest, so nothing is pushed
    kind: Kind = "file"
    mode: Annotated[int, Field(ge=0, le=0o777)] | None = None  # the published permission bits
    is_fixed: bool = False  # the publisher chose the budget, so this goes by sketch or whole
    compresses: bool = False  # so a node without a copy asks for it compressed
    link_rate: Count = 0  # bytes per second of the source's slowest link; 0 if not known
    signature: Signature = b""  # the source's, of `statement`

    @property
    def statement(self) -> bytes:
        """What the source signs: the fields that decide a terminal's copy, and not its cost."""
        facts = (*self.stamp, self.kind, self.size, self.digest.hex(), self.mode, self.name)
        return " ".join(map(str, ("sketchcast version", *facts))).encode()

    @property
    def layout(self) -> Layout:
        return Layout(self.size, SEGMENT_BLOCKS)

    @property
    def tag(self) -> int:
        """A short name for this manifest in messages. Never 0, which stands for none."""
        return _tag(self)

    def most_rows(self, part: Part) -> int:
        """How long a part can get; 0 if this version has no such part."""
        (form, segment), layout = part, self.layout
        if self.kind != "file":
            return 0
        if form == Form.WHOLE:
            return 0 if segment else layout.blocks
        return max_rows(form, layout.blocks_in(segment)) if segment < layout.segments else 0

    def opening(self, form: Form) -> dict[Part, int]:
        """The rows with which a link that takes this form starts."""
        layout = self.layout
        if self.kind != "file" or not layout.blocks:
            return {}
        if form == Form.WHOLE or self.budget.sketch >= layout.blocks_in(0):
            return {WHOLE: layout.blocks}
        return {
            part: min(count, self.most_rows(part))
            for segment in range(layout.segments)
            for part, count in parts_of(self.budget, segment).items()
        }


@lru_cache(maxsize=256)
def _tag(manifest: Manifest) -> int:
    return int.from_bytes(blake3(manifest.statement).digest(7)) + 1


def parts_of(rows: Rows, segment: int) -> dict[Part, int]:
    return {(form, segment): n for form, n in zip(SKETCHED, rows, strict=True) if n > 0}


def rows_of(counts: dict[Part, int], segment: int) -> Rows:
    return Rows(*(counts.get((form, segment), 0) for form in SKETCHED))


def merged(*wants: dict[Part, int]) -> dict[Part, int]:
    """The most rows wanted of each part. Rows only append, so that many serve everyone."""
    total: dict[Part, int] = {}
    for want in wants:
        for part, count in want.items():
            total[part] = max(total.get(part, 0), count)
    return total
