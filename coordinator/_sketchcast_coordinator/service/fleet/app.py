"""`serve`: a source and its coordinator, in one process and on one port."""

import asyncio
import logging
import ssl
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from _sketchcast_coordinator.service.cluster import Cluster
from _sketchcast_coordinator.service.dashboard.routes import dashboard_routes
from _sketchcast_coordinator.service.fleet.addresses import Addresses
from _sketchcast_coordinator.service.fleet.fleet import Fleet
from _sketchcast_coordinator.service.fleet.registry import Registry
from _sketchcast_coordinator.service.fleet.roster import SOURCE
from _sketchcast_coordinator.service.fleet.routes import fleet_routes
from _sketchcast_coordinator.service.fleet.seeder import FleetSeeder
from _sketchcast_coordinator.service.routes import cluster_routes, metric_families
from _sketchcast_node.daemon import resources, status
from _sketchcast_node.daemon.files import file_routes
from _sketchcast_node.daemon.handshake import PEER_PATH, has_certificate
from _sketchcast_node.daemon.node import Node
from _sketchcast_node.daemon.replica import open_folder
from _sketchcast_node.daemon.routes import node_routes
from _sketchcast_node.daemon.storage import Storage
from _sketchcast_node.errors import describe
from _sketchcast_node.protocol.control import CONTROL_PATH
from _sketchcast_node.web import pace
from _sketchcast_node.web.api import HttpError, Route, build_app
from _sketchcast_node.web.server import Endpoint, serve
from _sketchcast_node.web.standard import Family, with_standard_routes

log = logging.getLogger("sketchcast")

INVITE_SECONDS = 24 * 3600


@dataclass(frozen=True)
class Welcome:
    """What `serve` tells its user once it is ready."""

    port: int
    invite: str | None  # None if none could be made
    authority: Path


async def run_source(
    data: Path,
    endpoint: Endpoint,
    addresses: Addresses,
    storage: Storage,
    bwlimit: int | None,
    welcome: Callable[[Welcome], None],
) -> None:
    resources.allow_many_open_files()
    resources.use_one_heap()
    folder = open_folder(data)
    registry = Registry(data, addresses.hosts)
    endpoint = replace(
        endpoint,
        listening_tls=registry.tls,
        dialling_tls=ssl.create_default_context(cadata=registry.authority),
        also_plain=addresses.is_loopback,
    )
    seeder, port = FleetSeeder(registry, bwlimit), endpoint.port

    def listening(chosen: int) -> None:
        nonlocal port
        port = chosen
        seeder.set_source_url(addresses.local_url(port))

    async def announce() -> None:
        while not cluster.is_seeded(SOURCE):
            await asyncio.sleep(0.01)
        invite = await _first_invite(registry, addresses.public(port))
        welcome(Welcome(port, invite, registry.authority_path))

    async def work() -> None:
        await asyncio.gather(node.run(), cluster.run(), fleet.run(), announce())

    def families() -> Iterator[Family]:
        yield from (own := list(metric_families(cluster)))
        names = {family[0] for family in own}
        yield from (family for family in status.metric_families(node) if family[0] not in names)

    async with endpoint.client() as client:
        node = Node(
            folder,
            SOURCE,
            client,
            storage=storage,
            notary=registry.notary,
            bwlimit=bwlimit,
            resumes_links=False,
        )
        await node.resume()
        cluster = Cluster(seeder, data, client)
        fleet = Fleet(registry, seeder, cluster)
        routes = [
            *(route for route in cluster_routes(cluster) if route.path not in _SOURCE_PATHS),
            *_source_routes(node),
            *fleet_routes(fleet, lambda: addresses.public(port)),
            *dashboard_routes(cluster, endpoint.token),
        ]
        routes = with_standard_routes("sketchcast source", routes, families)
        app = build_app(routes, endpoint.token, lambda: "the source")
        if node.peers.inward and node.peers.outward:
            app[pace.INWARD] = node.peers.inward.slices
            app[pace.OUTWARD] = node.peers.outward.slices
        await serve(app, endpoint, work, listening)


async def _first_invite(registry: Registry, address: str) -> str | None:
    """None if it cannot be made. The source must still start, or nobody could withdraw invites."""
    try:
        return (await registry.invite(address, INVITE_SECONDS, None)).text
    except (HttpError, OSError) as error:
        log.warning("made no invite: %s", describe(error))
        return None


# The source's own handlers serve these. The coordinator's would only ask the source.
_SOURCE_PATHS = ("/internal/activity", "/v1/files")


def _source_routes(node: Node) -> Iterator[Route]:
    yield from file_routes(node)
    for route in node_routes(node):
        if route.path == PEER_PATH:
            yield replace(route, admits=has_certificate)
        elif route.path in (CONTROL_PATH, *_SOURCE_PATHS):
            yield route
