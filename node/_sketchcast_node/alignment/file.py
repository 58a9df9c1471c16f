"""What the rest of a node uses of alignment. docs/alignment.md explains how it works."""

from _sketchcast_node.alignment.answers import FileAnswerer
from _sketchcast_node.alignment.asking import FileAsker
from _sketchcast_node.alignment.building import Sink
from _sketchcast_node.alignment.choice import sketch_was_cheaper
from _sketchcast_node.alignment.content import Extents
from _sketchcast_node.alignment.hashing import Terms
from _sketchcast_node.alignment.packing import compresses

__all__ = [
    "Extents",
    "FileAnswerer",
    "FileAsker",
    "Sink",
    "Terms",
    "compresses",
    "sketch_was_cheaper",
]
