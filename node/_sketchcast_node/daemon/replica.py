"""`join`: a node that dials its source, and listens only if it relays."""

import asyncio
import gc
import logging
import secrets
import socket
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

import aiohttp

from _sketchcast_node.daemon import joining, resources
from _sketchcast_node.daemon.control import serve_control
from _sketchcast_node.daemon.files import BYTES
from _sketchcast_node.daemon.handshake import PEER_PATH, cause_of, has_certificate
from _sketchcast_node.daemon.node import Node
from _sketchcast_node.daemon.pulse import watch_the_network
from _sketchcast_node.daemon.storage import Storage
from _sketchcast_node.errors import SketchcastError, describe
from _sketchcast_node.protocol.control import socket_options
from _sketchcast_node.store.folder import DataFolder
from _sketchcast_node.trust import certificates, enrolment
from _sketchcast_node.trust.hosts import SOURCE_HOST
from _sketchcast_node.trust.keys import public_key
from _sketchcast_node.trust.membership import Membership, ReplicaFolder, relay_address
from _sketchcast_node.trust.notary import FleetNotary
from _sketchcast_node.web.api import HttpError, Route, build_app
from _sketchcast_node.web.server import Endpoint, serve

log = logging.getLogger("sketchcast")

_DIAL_SECONDS = 15  # the source first asks whether an earlier process still answers
# A busy source must not be left by all its replicas at once: their return would keep it busy.
_HEARTBEAT_SECONDS = 120
_LONGEST_PAUSE = 2.0
_RENEWAL_CHECK_SECONDS = 3600
_EVERYWHERE = ("", "0.0.0.0", "::")


def open_folder(data: Path) -> DataFolder:
    """The data folder of `serve` or `join`, locked."""
    folder = DataFolder(data)
    if folder.state.config and folder.state.config.view:
        raise SketchcastError(
            f"{data} belongs to a node of a cluster with a topology file; choose another --data"
        )
    return folder


class Replica:
    def __init__(self, folder: DataFolder, membership: Membership) -> None:
        self._data, self._folder = folder, ReplicaFolder(folder.root)
        self._membership, settings = membership, membership.settings
        self._relay = relay_address(settings.relay) if settings.relay else None
        self._key, self._certificate = self._folder.key(), self._folder.certificate()
        identity, authority = self._folder.identity, membership.authority
        self._dialling = certificates.tls_context(authority, identity, listening=False)
        self._listening = certificates.tls_context(authority, identity, listening=True)
        self._renewing = asyncio.Lock()
        host, port = self._relay or ("", None)
        self._offer = enrolment.Introduction(
            process=secrets.token_hex(8),
            relay_host="" if host in _EVERYWHERE else host,
            relay_port=port,
            only=settings.only,
            bwlimit=settings.bwlimit,
        )

    async def run(self) -> NoReturn:
        """Raises HttpError once the source has refused this node for good."""
        resources.allow_many_open_files()
        resources.use_one_heap()
        name, settings = self._membership.name, self._membership.settings
        host, port = self._relay or ("", 0)
        endpoint = Endpoint(
            _local(host) if port else "",
            port,
            token="",
            listening_tls=lambda: self._listening,
            dialling_tls=self._dialling,
        )
        authority = certificates.parse_certificate(self._membership.authority)
        if (config := self._data.state.config) and config.name != name:
            self._data.update(config=None)  # it has joined again under another name
        async with endpoint.client() as client:
            node = Node(
                self._data,
                name,
                client,
                storage=Storage(settings.into, settings.run, settings.one_copy),
                notary=FleetNotary(public_key(authority.public_key()), self._key),
                bwlimit=settings.bwlimit,
                resumes_links=False,  # until the source has said that this node is still welcome
            )
            await node.resume()

            async def work() -> None:
                await asyncio.gather(
                    node.run(), self._keep_connected(node, client), self._keep_renewed()
                )

            if not self._relay:
                gc.set_threshold(700)  # the default again, as `serve` would set it
                await work()
            route = Route("GET", PEER_PATH, node.peers.accept, "", BYTES, admits=has_certificate)
            await serve(build_app([route], "", lambda: f"the relay {name}"), endpoint, work)

    async def _keep_connected(self, node: Node, client: aiohttp.ClientSession) -> None:
        pause, said, must_renew = 0.1, "", False
        while True:
            began = time.monotonic()
            try:
                if must_renew or certificates.has_expired(self._certificate):
                    await self._renew()
                    must_renew = False
                control = await self._dial(client)
            except joining.UNREACHABLE as error:
                status = error.status if isinstance(error, aiohttp.WSServerHandshakeError) else 0
                if status in (enrolment.TWIN, enrolment.REVOKED):
                    raise HttpError(status, cause_of(error, "the source")) from None
                must_renew |= status == enrolment.UNKNOWN_KEY
                if said != (said := joining.complaint(self._membership.address, error)):
                    log.warning("%s", said)
            else:
                said = ""
                await self._attend(node, control)
            pause = 0.1 if time.monotonic() - began > 10 else min(1.5 * pause, _LONGEST_PAUSE)
            # At random, so that a large fleet does not call a restarted source all at once.
            await asyncio.sleep(pause * secrets.SystemRandom().uniform(0.5, 1))

    async def _dial(self, client: aiohttp.ClientSession) -> aiohttp.ClientWebSocketResponse:
        url = f"https://{self._membership.address}{enrolment.CONTROL_PATH}"
        options: dict[str, Any] = socket_options() | {"heartbeat": _HEARTBEAT_SECONDS}
        async with asyncio.timeout(_DIAL_SECONDS):
            control: aiohttp.ClientWebSocketResponse = await client.ws_connect(
                url,
                params={"offer": self._offer.model_dump_json(exclude_defaults=True)},
                server_hostname=SOURCE_HOST,
                **options,
            )
        watch_the_network(control)
        return control

    async def _attend(self, node: Node, control: aiohttp.ClientWebSocketResponse) -> None:
        log.info("connected to the source at %s as %s", self._membership.address, node.name)
        try:
            await serve_control(node, control)
            log.warning("lost the connection to the source")
        finally:
            with suppress(TimeoutError):
                async with asyncio.timeout(0.2):
                    await control.close()

    async def _keep_renewed(self) -> None:
        while True:
            if certificates.is_due(self._certificate):
                try:
                    await self._renew()
                except joining.UNREACHABLE as error:
                    log.warning("cannot renew the certificate: %s", cause_of(error, "this fleet"))
            await asyncio.sleep(_RENEWAL_CHECK_SECONDS)

    async def _renew(self) -> None:
        async with self._renewing:
            await joining.renew(self._folder, self._membership)
            self._certificate = self._folder.certificate()
            for context in (self._dialling, self._listening):
                context.load_cert_chain(self._folder.identity)


def _local(host: str) -> str:
    """Where to listen. An address that is not this machine's is taken to be forwarded to it."""
    if host in _EVERYWHERE:
        return host
    try:
        for family, kind, _, _, address in socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM):
            # Debian resolves a machine's own name to 127.0.1.1, which no other machine means.
            if address[0] == "127.0.1.1" and host != address[0]:
                continue
            with suppress(OSError), socket.socket(family, kind) as probe:
                probe.bind(address)
                return str(address[0])
    except (OSError, UnicodeError) as error:
        log.warning("cannot look up %s, the address of --relay: %s", host, describe(error))
    return ""
