"""A node's routes for publishing and fetching files."""

from functools import partial

from _sketchcast_node.daemon.dialogues import Dialogues
from _sketchcast_node.daemon.download import get_file, get_member
from _sketchcast_node.daemon.node import Node
from _sketchcast_node.daemon.orders import BYTES, FILE, publishing_routes
from _sketchcast_node.daemon.upload import delete_file, put_file
from _sketchcast_node.web.api import Route

__all__ = ["BYTES", "file_routes"]


def file_routes(node: Node) -> list[Route]:
    dialogues = Dialogues(node)
    get = partial(Route, "GET", gives=BYTES, also_gives={206: BYTES, 304: None})
    return [
        get(FILE, partial(get_file, node), "A file's bytes, with Range and ETag"),
        get(FILE + "/{path}", partial(get_member, node), "The same for a file in a folder"),
        *publishing_routes(
            put=partial(put_file, node),
            delete=partial(delete_file, node),
            open_upload=dialogues.open,
            take_answers=dialogues.take_answers,
            publish_upload=dialogues.publish,
            abandon_upload=dialogues.abandon,
        ),
    ]
