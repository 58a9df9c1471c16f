"""The node daemon: its routes, and its start."""

from functools import partial
from pathlib import Path

from _sketchcast_node.daemon import resources, status
from _sketchcast_node.daemon.files import file_routes
from _sketchcast_node.daemon.node import Node
from _sketchcast_node.daemon.routes import node_routes
from _sketchcast_node.daemon.storage import Storage
from _sketchcast_node.store.folder import DataFolder
from _sketchcast_node.web.api import build_app
from _sketchcast_node.web.server import Endpoint, serve
from _sketchcast_node.web.standard import with_standard_routes


async def run_node(data: Path, name: str | None, endpoint: Endpoint, storage: Storage) -> None:
    resources.allow_many_open_files()
    resources.use_one_heap()
    folder = DataFolder(data)
    async with endpoint.client() as client:
        node = Node(folder, name, client, storage)
        await node.resume()
        families = partial(status.metric_families, node)
        routes = [*node_routes(node), *file_routes(node)]
        routes = with_standard_routes("sketchcast node", routes, families)
        app = build_app(routes, endpoint.token, lambda: f"node {node.name or 'without a name'}")
        await serve(app, endpoint, node.run)
