"""A survey on disk. It only saves hashing: one that is missing, stale or damaged does no harm.

"sketchcast index 1\\n"
the length of the outline, in 8 bytes, little-endian; the outline
for each folder: a byte that is 1 if it has strays, its status, its contents, its files' statuses
the BLAKE3 digest of all that
"""

from collections.abc import Iterator
from pathlib import Path

from blake3 import blake3

from _sketchcast_node.disk.statuses import STATUS_BYTES
from _sketchcast_node.folders.listing import CONTENT, BadListingError, Folder, Listing
from _sketchcast_node.store.trees.survey import NOTHING, Seen, Survey

_MAGIC = b"sketchcast index 1\n"


def save(survey: Survey, path: Path) -> None:
    hasher, unfinished = blake3(), path.with_suffix(".new")
    with unfinished.open("wb") as file:
        for piece in _pieces(survey):
            hasher.update(piece)
            file.write(piece)
        file.write(hasher.digest())
    unfinished.replace(path)


def load(path: Path) -> Survey:
    try:
        with path.open("rb") as file:
            hasher, size = blake3(), path.stat().st_size

            def read(count: int) -> bytes:
                hasher.update(piece := file.read(min(count, size)))
                return piece

            if read(len(_MAGIC)) != _MAGIC:
                return NOTHING
            folders, seen = Listing.parse(read(int.from_bytes(read(8), "little"))).folders, {}
            for name, folder in folders.items():
                has_strays, status, count = read(1) == b"\1", read(STATUS_BYTES), folder.file_count
                folders[name] = Folder(folder.shape, read(count * CONTENT.size))
                seen[name] = Seen(status, read(count * STATUS_BYTES), has_strays)
            return Survey(Listing(folders), seen) if file.read() == hasher.digest() else NOTHING
    except (OSError, BadListingError):
        return NOTHING


def _pieces(survey: Survey) -> Iterator[bytes]:
    outline = survey.listing.outline()
    yield _MAGIC + len(outline).to_bytes(8, "little")
    yield outline
    for name, folder in survey.listing.folders.items():
        seen = survey.seen[name]
        yield bytes([seen.has_strays]) + seen.status + folder.contents + seen.files
