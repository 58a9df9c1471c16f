"""Offline updates: write a patch from a file's new version, and apply it to any near copy."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from blake3 import blake3

from _sketchcast_node.capture.snapshot import ChangedError, snapshot
from _sketchcast_node.coding.arrays import Matrix
from _sketchcast_node.coding.decoder import Change, Decoder
from _sketchcast_node.coding.forms import Form, derive
from _sketchcast_node.coding.frame import Frame
from _sketchcast_node.coding.layout import BLOCK_BYTES, Layout
from _sketchcast_node.disk.attributes import inherit
from _sketchcast_node.disk.files import OpenFile, Staged, mapped, rows_touched
from _sketchcast_node.disk.reading import PIECE_BYTES, check_regular, digest_of, extents
from _sketchcast_node.disk.sidecars import has_journal
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.patch.format import (
    CHECKSUM_BYTES,
    HEADER_BYTES,
    Header,
    header_for_budget,
    header_for_size,
    unpack_header,
)

# Is told what is being done, and what share of it is finished if that is known.
Show = Callable[[str, float | None], None]

_TRIES = 3  # at reading a file that is being written


def _quietly(text: str, share: float | None) -> None:
    """Show no progress."""


def write_patch(
    file: Path, patch: Path, *, share: float | None, size: int | None, show: Show = _quietly
) -> Header:
    """Write a patch that covers `share` of the blocks, or else as many as fit in `size` bytes."""
    patch = _destination(patch, input_=file)
    for _ in range(_TRIES):
        with snapshot(file) as new:
            layout = Layout(new.size)
            if share is not None:
                header = header_for_budget(layout, new.digest, share)
            else:
                header = header_for_size(layout, new.digest, size or 0)
            with Staged(patch.parent, header.patch_size) as staged:
                header = _write_body(_frame(new.fd, layout), header, staged, show)
                if digest_of(new.fd, new.size) == new.digest:
                    staged.write(0, header.pack())
                    # A patch reveals much of the file, so it gets no wider a mode than that has.
                    staged.replace(patch, mode=0o666 if new.mode is None else new.mode & 0o666)
                    return header
    raise ChangedError(f"{file} kept changing while it was read; pause its writer, or use a copy")


def apply_patch(patch: Path, file: Path, out: Path | None, show: Show = _quietly) -> int | None:
    """Replace `out`, or else `file`, with the patch's version, or raise and change nothing.

    Returns how many blocks were mended, or None if there was nothing to write.
    """
    with OpenFile.at(patch) as source, OpenFile.at(file) as old:
        check_regular(source.fd, patch)
        check_regular(old.fd, file)
        header = _checked_header(source, patch)
        layout, target = header.layout, _destination(out or file, input_=patch)
        current = _is_version(old, file, header)
        if current and target == file.resolve():
            return None
        with Staged(target.parent, layout.size) as staged:
            staged.copy_from(old.fd, writeback=True)
            base, offset, mended = _frame(staged.fd, layout), HEADER_BYTES, 0
            for segment in () if current else range(layout.segments):
                show("decoding", segment / layout.segments)
                parts = _read_parts(source, offset, header, segment)
                offset += sum(part.nbytes for part in parts)
                change = Decoder(base, segment, header.code).attempt(*parts)
                if not isinstance(change, Change):
                    raise _misfit(patch, file, header, _changed_share(base, segment, header, parts))
                staged.xor_rows(change.blocks, change.rows)
                mended += len(change.blocks)
                del parts, change  # so that only one segment is in memory
            show("verifying", None)
            with ThreadPoolExecutor(1) as pool:  # the disk and the processor work side by side
                digest = pool.submit(digest_of, staged.fd, layout.size)
                os.fsync(staged.fd)
            if digest.result() != header.digest:
                raise _misfit(patch, file, header, 0)
            if target.exists():
                staged.dress(target)
            else:
                inherit(staged.fd, file, with_owner=False)
            staged.replace(target, mode=None)
            return mended


def _frame(fd: int, layout: Layout) -> Frame:
    try:
        data = mapped(fd, layout.size)
    except ValueError as error:
        raise ChangedError("the file shrank while it was read; try again") from error
    filled = rows_touched(extents(fd, layout.size), layout.blocks, BLOCK_BYTES)
    return Frame.plain(data, layout, filled)


def _write_body(frame: Frame, header: Header, staged: Staged, show: Show) -> Header:
    """Returns the header with the body's checksum."""
    hasher, offset = blake3(), HEADER_BYTES
    for segment in range(frame.layout.segments):
        show("sketching", segment / frame.layout.segments)
        for part in header.parts(segment):
            if part.rows:
                rows = derive(frame, part.form, segment, part.rows, header.code)[: part.rows]
                hasher.update(rows.data.cast("B"))
                staged.write(offset, rows.data)
                offset += part.size
    return replace(header, checksum=hasher.digest(CHECKSUM_BYTES))


def _read_parts(source: OpenFile, offset: int, header: Header, segment: int) -> list[Matrix]:
    matrices = []
    for part in header.parts(segment):
        symbols = np.frombuffer(source.read(offset, part.size), np.uint16)
        matrices.append(symbols.reshape(part.rows, part.width))
        offset += part.size
    return matrices


def _checked_header(source: OpenFile, patch: Path) -> Header:
    size = os.fstat(source.fd).st_size
    header = unpack_header(os.pread(source.fd, HEADER_BYTES, 0), size, str(patch))
    hasher = blake3()
    for offset in range(HEADER_BYTES, size, PIECE_BYTES):
        hasher.update(os.pread(source.fd, PIECE_BYTES, offset))
    if hasher.digest(CHECKSUM_BYTES) != header.checksum:
        raise SketchcastError(
            f"{patch} is damaged: it fails its checksum; copy it again, or make a new one"
        )
    return header


def _is_version(old: OpenFile, file: Path, header: Header) -> bool:
    size = header.layout.size
    if os.fstat(old.fd).st_size != size or has_journal(file.resolve(), old.fd):
        return False  # SQLite would replay the journal, and so read other content
    return digest_of(old.fd, size) == header.digest


def _destination(path: Path, *, input_: Path) -> Path:
    """The real file to write, so that a symbolic link stays. Refuses a device, and the input."""
    if path.exists():
        if not path.is_file():
            raise SketchcastError(f"{path} is not a regular file; name a file to write")
        if path.samefile(input_):
            raise SketchcastError(f"writing {path} would overwrite the input; name another file")
    return Path(os.path.realpath(path))


def _changed_share(base: Frame, segment: int, header: Header, parts: list[Matrix]) -> float:
    """The share of the sampled symbols in which the base differs from the new version."""
    sample = parts[-1]
    own = derive(base, Form.SAMPLE, segment, len(sample), header.code)[: len(sample)]
    return np.count_nonzero(own != sample) / max(sample.size, 1)


def _misfit(patch: Path, file: Path, header: Header, changed: float) -> SketchcastError:
    if changed > 0.5:
        return SketchcastError(
            f"{file} is too different from the version in {patch}: {changed:.0%} of it differs, "
            "so it is unrelated, or an insertion has shifted it. Nothing was changed; "
            "check the file's name, or copy the new version whole"
        )
    covered = header.covers / max(header.layout.blocks_in(0), 1)
    advice = min(math.ceil(100 * max(2 * covered, 3 * changed)), 100)
    return SketchcastError(
        f"{patch} is too small for {file}: it covers changes to {100 * covered:.3g}% of the "
        f"blocks, and more differ. Nothing was changed; make a larger patch, "
        f"with --budget {advice}% for instance"
    )
