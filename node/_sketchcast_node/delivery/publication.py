"""What a publisher hands to the source, and what it is told in the end."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.protocol.manifest import Manifest
from _sketchcast_node.schema import Kind, Standing, Wait, Way


class UndeliveredError(SketchcastError):
    """The source has the version and keeps offering it, but some terminal has not stored it."""


class PreconditionError(SketchcastError):
    """The name's present version is not one that the publisher meant to replace."""


class ConflictError(SketchcastError):
    """The cluster, as it is, cannot take this version."""


@dataclass(frozen=True)
class Publication:
    name: str
    size: int
    digest: bytes
    upload: Any  # for Shelf.install_upload
    kind: Kind = "file"
    mode: int | None = None
    compresses: bool = False
    share: float | None = None  # of the blocks that the push covers; None for auto
    timeout: float = 30  # give up waiting after this long without progress anywhere
    wait: Wait = "all"
    # Is shown the version that this one would replace, or None, at the moment of replacing it.
    admits: Callable[[Manifest | None], bool] | None = None


class LinkUse(NamedTuple):
    """What one link carried for a version, both ways and with headers."""

    tail: str
    head: str
    bytes: int
    form: Literal["whole", "sketch"]  # whole if it served a node that used no copy
    way: Way


@dataclass(frozen=True)
class Outcome:
    manifest: Manifest | None = None  # None if nothing was published
    terminals: Mapping[str, Standing] = field(default_factory=dict)
    links: tuple[LinkUse, ...] = ()
    error: Exception | None = None
