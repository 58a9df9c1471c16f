"""The fleet's authority and its roster, as the source keeps them on disk.

| in `fleet/` | holds |
| --- | --- |
| `authority.pem` | the fleet's key and its certificate |
| `authority.crt` | that certificate alone, for publishers and browsers |
| `roster.json` | members, invites and revoked keys |
| `source.pem` | the key for TLS, and a certificate that is made anew at each start |
"""

import asyncio
import logging
import secrets
import ssl
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from _sketchcast_coordinator.service.fleet.roster import SHORT_ID, SOURCE, Member, Roster, Ticket
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.trust import certificates, keys, stored
from _sketchcast_node.trust.enrolment import Admission, Application
from _sketchcast_node.trust.hosts import SOURCE_HOST
from _sketchcast_node.trust.invites import SECRET_BYTES, Invite, invite_id
from _sketchcast_node.trust.notary import FleetNotary
from _sketchcast_node.trust.private import write_private
from _sketchcast_node.web.api import HttpError

log = logging.getLogger("sketchcast")


class Registry:
    """The caller holds the lock of the data folder. `hosts` are the names that TLS will prove."""

    def __init__(self, data: Path, hosts: Iterable[str]) -> None:
        self.folder = folder = data / stored.FLEET_FOLDER
        if (folder / stored.MEMBERSHIP_FILE).exists():
            raise SketchcastError(f"{data} belongs to `sketchcast join`; choose another --data")
        self._roster_path, secret = folder / stored.ROSTER_FILE, folder / "authority.pem"
        remedy = f"restore {folder} from a backup, or delete it to start a new fleet"
        if not self._roster_path.exists():
            if (folder / "authority.crt").exists():  # an empty roster would undo every `revoke`
                raise SketchcastError(f"{self._roster_path} is missing; {remedy}")
            if not secret.exists():
                key = keys.new_key()
                certificate = certificates.pem(certificates.new_authority(key))
                write_private(secret, keys.key_bytes(key) + certificate.encode())
            stored.save(self._roster_path, Roster())
        self.roster = stored.load(self._roster_path, Roster, remedy)
        self._key = keys.read_key(secret, remedy)
        try:
            self._certificate = certificates.parse_certificate(secret.read_text())
        except ValueError:
            raise SketchcastError(f"{secret} is damaged; {remedy}") from None
        self.fleet = keys.key_id(self._key.public_key())
        self.authority = certificates.pem(self._certificate)
        self.authority_path = folder / "authority.crt"
        if not self.authority_path.exists():
            write_private(self.authority_path, self.authority.encode())
            self.authority_path.chmod(0o644)
        self.notary = FleetNotary(self._key.public_key(), self._key, self._key_of)
        self.on_change: Callable[[], None] = lambda: None
        self._changing = asyncio.Lock()
        # The key lasts, so that a restart changes no neighbour's configuration.
        self._hosts, self._served_path = (SOURCE_HOST, *hosts), folder / "source.pem"
        is_known = self._served_path.exists()
        self._tls_key = (
            keys.read_key(self._served_path, "delete it") if is_known else keys.new_key()
        )
        self.source_key = keys.key_id(self._tls_key.public_key())
        self._renew()

    def tls(self) -> ssl.SSLContext:
        """For a connection that has just come in."""
        if certificates.is_due(self._served):
            try:
                self._renew()
            except OSError as error:
                log.warning("cannot renew the source's certificate: %s", error)
        return self._context

    async def invite(self, address: str, seconds: float | None, uses: int | None) -> Invite:
        invite, now = Invite(address, self.fleet, secrets.token_bytes(SECRET_BYTES)), time.time()
        ticket = Ticket(made=now, expires=seconds and now + seconds, uses_left=uses)
        await self.change(lambda roster: roster.with_invite(invite_id(invite.secret), ticket))
        return invite

    async def admit(self, application: Application) -> Admission:
        """Certify a member's key again, or a new one that comes with an invite."""
        try:
            key = certificates.requested_key(application.request)
        except ValueError as error:
            raise HttpError(400, f"the signing request is not valid: {error}") from error
        invite = application.secret and invite_id(bytes.fromhex(application.secret))
        member = Member(key=keys.key_id(key), public=keys.public_bytes(key).hex(), invite=invite)

        def admitting(roster: Roster) -> Roster:
            if roster.name_of(member.key):
                return roster
            if self._was_certified(application, member.key):
                return roster.adding(application.name, member)  # the roster is from a backup
            return roster.admitting(application.name, member, time.time())

        is_new = await self.change(admitting)
        name = self.roster.name_of(member.key) or application.name
        if is_new:
            log.info("%s joined by invite %s", name, (invite or "unknown")[:SHORT_ID])
        certificate = certificates.certify(self._certificate, self._key, key, name)
        return Admission(name=name, certificate=certificates.pem(certificate))

    async def change(self, change: Callable[[Roster], Roster]) -> bool:
        """Store a changed roster, and only then use it. Returns whether it differs."""

        async def apply() -> bool:
            async with self._changing:
                if (roster := change(self.roster)) is self.roster:
                    return False
                await asyncio.to_thread(stored.save, self._roster_path, roster)
                self.roster = roster
                self.on_change()
                return True

        return await asyncio.shield(apply())  # a caller that hangs up must not leave half of it

    def _was_certified(self, application: Application, key: str) -> bool:
        """Whether the applicant shows a certificate of ours for this very key and name."""
        try:
            shown = certificates.parse_certificate(application.certificate or "")
            holder = certificates.certified_id(shown), certificates.certified_name(shown)
        except ValueError:
            return False
        is_ours = certificates.is_issued_by(shown, self._certificate)
        return is_ours and holder == (key, application.name)

    def _key_of(self, name: str) -> keys.PublicKey | None:
        member = self.roster.members.get(name)
        return keys.parse_public(bytes.fromhex(member.public)) if member else None

    def _renew(self) -> None:
        served = certificates.certify(
            self._certificate, self._key, self._tls_key.public_key(), SOURCE, self._hosts
        )
        path = self._served_path
        write_private(path, keys.key_bytes(self._tls_key) + certificates.pem(served).encode())
        self._context = certificates.tls_context(self.authority, path, listening=True)
        self._served = served
