"""The coordinator daemon: its routes, and its start."""

from functools import partial
from pathlib import Path

from _sketchcast_coordinator.service.choices import Choices
from _sketchcast_coordinator.service.cluster import Cluster
from _sketchcast_coordinator.service.dashboard.routes import dashboard_routes
from _sketchcast_coordinator.service.forwarding import forwarding_routes
from _sketchcast_coordinator.service.routes import cluster_routes, metric_families
from _sketchcast_coordinator.service.seeding import NodeUrls, TopologySeeder
from _sketchcast_coordinator.topology.model import Topology
from _sketchcast_node.daemon.resources import allow_many_open_files, use_one_heap
from _sketchcast_node.disk.lock import lock_folder
from _sketchcast_node.planning.view import Method
from _sketchcast_node.web.api import build_app
from _sketchcast_node.web.server import Endpoint, serve
from _sketchcast_node.web.standard import with_standard_routes


async def run_coordinator(
    topology: Topology,
    addresses: NodeUrls,
    data: Path,
    method: Method,
    seed: int,
    endpoint: Endpoint,
) -> None:
    allow_many_open_files()
    use_one_heap()
    lock_folder(data)
    seeder = TopologySeeder(Choices.load(data, topology), data, addresses, method, seed)
    async with endpoint.client() as client:
        cluster = Cluster(seeder, data, client)
        routes = [
            *cluster_routes(cluster),
            *forwarding_routes(cluster),
            *dashboard_routes(cluster, endpoint.token),
        ]
        families = partial(metric_families, cluster)
        routes = with_standard_routes("sketchcast coordinator", routes, families)
        app = build_app(routes, endpoint.token, lambda: "the coordinator")
        await serve(app, endpoint, cluster.run)
