"""What the rest of a node uses of alignment. docs/alignment.md explains how it works."""

from _sketchcast_node.alignment.answers import FileAnswerer
from _sketchcast_node.alignment.asking import FileAsker
from _sketchcast_node.alignment.building import Sink
from _sketchcast_node.alignment.choice import sketch_was_cheaper
from _sketchcast_node.alignment.content import Extents
from _sketchcast_node.alignment.hashing import LOOPBACK_RATE, Terms
from _sketchcast_node.alignment.packing import compresses, may_compress

__all__ = [
    "LOOPBACK_RATE",
    "Extents",
    "FileAnswerer",
    "FileAsker",
    "Sink",
    "Terms",
    "compresses",
    "may_compress",
    "sketch_was_cheaper",
]
