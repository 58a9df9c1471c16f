"""A node's routes for publishing and fetching files."""

from functools import partial

from _sketchcast_node.daemon.download import download
from _sketchcast_node.daemon.node import Node
from _sketchcast_node.daemon.orders import QUERY
from _sketchcast_node.daemon.upload import put_file
from _sketchcast_node.protocol.rest import Published
from _sketchcast_node.web.api import Route

BYTES = "application/octet-stream"


def file_routes(node: Node) -> list[Route]:
    file = "/v1/files/{name}"
    return [
        Route(
            "GET",
            file,
            partial(download, node),
            "A file's bytes, with Range and ETag",
            BYTES,
            also_gives={206: BYTES, 304: None},
        ),
        Route(
            "PUT",
            file,
            partial(put_file, node),
            "Publish a version at the source, and wait until every terminal has stored it",
            Published,
            takes=BYTES,
            query=QUERY,
        ),
    ]
