"""Compression with zstd, and judging from samples how much it would gain."""

import sys

import numpy as np

from _sketchcast_node.alignment.content import Content, Extents
from _sketchcast_node.alignment.dialogue import BadAnswerError
from _sketchcast_node.alignment.spans import Spans
from _sketchcast_node.coding.arrays import Buffer, Bytes

if sys.version_info >= (3, 14):
    from compression import zstd as zstd
else:
    from backports import zstd as zstd

QUICK_LEVEL = 3
INCOMPRESSIBLE = 0.97  # a ratio above this is not worth any effort
_PLAIN, _ZSTD, _ZEROS = b"\0", b"\1", b"\2"  # the first byte of an answer about gaps
_MAGIC = b"\x28\xb5\x2f\xfd"  # starts every zstd frame, so it is not sent
_WINDOW_LOG = 23  # holds the most gap bytes and the most context
_LEAST_CONTEXT = 8  # zstd takes no shorter prefix
_MIB = 1 << 20


def ratio_of(sample: Bytes) -> float:
    """The share of its size that is left after quick compression."""
    packed = zstd.compress(sample.data, QUICK_LEVEL)
    return min(max(len(packed) - 9, 1) / max(len(sample), 1), 1)  # less the frame's headers


def sampled_ratio(content: Content, spans: Spans) -> float:
    return ratio_of(content.read(spans.sample(16, 4096)))


def compresses(data: Buffer, extents: Extents = None) -> bool:
    """Whether a first version would gain from compression, judged from a small sample.

    Holes and long runs of zeros do not count, since plain blocks skip them too.
    """
    content = Content(data, extents)
    # Small stretches see what is in the file, and one long one sees what repeats from afar.
    for count, length in (128, 4096), (1, 3 * _MIB):
        spans = content.filled.sample(count, length)
        sample = content.read(spans)
        if content.size > _MIB:
            sample = _without_long_zeros(content, spans, sample)
        if len(sample) and ratio_of(sample) < 0.95:
            return True
    return False


def may_compress(data: Buffer, parts: Extents) -> bool:
    """Whether these parts of a file are worth a closer look. It takes about a millisecond."""
    content = Content(data, parts)
    return bool(content.filled.total) and sampled_ratio(content, content.filled) < INCOMPRESSIBLE


def _without_long_zeros(content: Content, spans: Spans, sample: Bytes) -> Bytes:
    blocks = sample[: len(sample) // 4096 * 4096].reshape(-1, 4096)
    keep = np.asarray(blocks.any(axis=1))
    empty = np.flatnonzero(~keep)
    regions = spans.select(Spans(4096 * empty, 4096 * empty + 1)).starts // _MIB
    for region in set(regions.tolist()):
        around = Spans.one(region * _MIB, (region + 1) * _MIB)
        keep[empty[regions == region]] = content.read(around.sample(64, 64)).any()
    return blocks[keep].ravel()


def pack(data: Bytes, context: Bytes, level: int) -> bytes:
    """At most one byte more than the data."""
    if not data[0] and not data.any():
        return _ZEROS
    if not level:
        return b"".join((_PLAIN, data.data))
    if level > QUICK_LEVEL and len(data) > 4096:
        whole = Content(data)
        if sampled_ratio(whole, whole.filled) > INCOMPRESSIBLE:
            level = QUICK_LEVEL  # which skims such data at once, yet finds what the sample missed
    options: dict[int, int] = {
        zstd.CompressionParameter.compression_level: level,
        zstd.CompressionParameter.window_log: _WINDOW_LOG,
    }
    frame = zstd.compress(data.data, options=options, zstd_dict=_prefix(context))
    if len(frame) - len(_MAGIC) >= len(data):
        return b"".join((_PLAIN, data.data))
    return b"".join((_ZSTD, memoryview(frame)[len(_MAGIC) :]))


def is_zeros(answer: bytes) -> bool:
    return answer == _ZEROS


def needs_context(answer: bytes) -> bool:
    return answer[:1] == _ZSTD


def unpack(answer: bytes, context: Bytes, size: int) -> Bytes:
    """The `size` bytes that an answer holds. It never inflates past them."""
    form, body = answer[:1], memoryview(answer)[1:]
    if is_zeros(answer):
        return np.zeros(size, np.uint8)
    if form == _PLAIN and len(body) == size:
        return np.frombuffer(body, np.uint8)
    if form != _ZSTD:
        raise BadAnswerError(f"an answer does not hold the {size} bytes that were asked for")
    options: dict[int, int] = {zstd.DecompressionParameter.window_log_max: _WINDOW_LOG}
    stream = zstd.ZstdDecompressor(_prefix(context), options)
    try:
        data = stream.decompress(b"".join((_MAGIC, body)), size + 1)
    except zstd.ZstdError as error:
        raise BadAnswerError(f"an answer cannot be decompressed: {error}") from None
    if len(data) != size or not stream.eof or stream.unused_data:
        raise BadAnswerError(f"an answer does not inflate to the {size} bytes that were asked for")
    return np.frombuffer(data, np.uint8)


def _prefix(context: Bytes) -> tuple[zstd.ZstdDict, int] | None:
    if len(context) < _LEAST_CONTEXT:
        return None
    return zstd.ZstdDict(context.data, is_raw=True).as_prefix
