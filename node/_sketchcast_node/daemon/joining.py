"""Getting and renewing a replica's certificate. `trust/enrolment.py` describes the steps."""

import asyncio
import json
import logging
import socket
import ssl
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import aiohttp
from pydantic import BaseModel

from _sketchcast_node.daemon.handshake import cause_of
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.names import typed_node_name
from _sketchcast_node.trust import certificates, enrolment
from _sketchcast_node.trust.enrolment import Admission, Application, Authority
from _sketchcast_node.trust.hosts import SOURCE_HOST
from _sketchcast_node.trust.invites import Invite, invite_id
from _sketchcast_node.trust.membership import Membership, ReplicaFolder, Settings
from _sketchcast_node.web.api import HttpError

log = logging.getLogger("sketchcast")

Model = TypeVar("Model", bound=BaseModel)
Result = TypeVar("Result")

UNREACHABLE = (aiohttp.ClientError, OSError, ValueError)
_REQUEST_SECONDS = 20
_ANSWER_BYTES = 16 << 10
_FINAL = (400, 403, enrolment.REVOKED)  # asking again would not help


async def settle(
    folder: ReplicaFolder, invite: Invite | None, name: str | None, flags: dict[str, Any]
) -> Membership:
    """What a folder is a member of, given the arguments of `join`. It joins if it has to."""
    stored = folder.load() if invite else require_membership(folder)
    settings = (stored.settings if stored else Settings()).model_copy(update=flags)
    if stored and invite and invite.fleet != stored.fleet:
        raise SketchcastError(
            f"{folder.data} belongs to another fleet than this invite; choose another --data"
        )
    if invite and (stored is None or name not in (None, stored.name)):
        return await _enrol(folder, invite, name or typed_node_name(socket.gethostname()), settings)
    assert stored
    if name not in (None, stored.name):
        raise SketchcastError(
            f"{folder.data} belongs to node {stored.name!r}; joining as {name!r} takes an invite"
        )
    membership = stored.model_copy(update={"settings": settings})
    if invite and (given := invite_id(invite.secret)) != stored.invite:
        # The source has moved, or has revoked this node and now invites it back.
        membership = membership.model_copy(update={"address": invite.address, "invite": given})
        try:
            await _persist(invite.address, lambda: renew(folder, membership))
        except HttpError as error:
            if error.status != enrolment.REVOKED:
                raise
            return await _enrol(folder, invite, stored.name, settings)
    if membership != stored:
        folder.save(membership)
    return membership


def require_membership(folder: ReplicaFolder) -> Membership:
    if membership := folder.load():
        return membership
    raise SketchcastError(
        f"{folder.data} has not joined a fleet; give the invite that `sketchcast serve` or"
        " `sketchcast invite` printed"
    )


async def _enrol(
    folder: ReplicaFolder, invite: Invite, name: str, settings: Settings
) -> Membership:
    """Join with a new key, once the source answers. A refusal leaves the folder as it was."""
    authority = await _persist(invite.address, lambda: _fetch_authority(invite))
    membership = Membership(
        address=invite.address,
        authority=authority,
        name=name,
        invite=invite_id(invite.secret),
        settings=settings,
    )
    key = folder.candidate()
    request = certificates.signing_request(key)
    application = Application(name=name, request=request, secret=invite.secret.hex())
    try:
        admission = await _persist(invite.address, lambda: _apply(membership, application))
    except HttpError:
        folder.drop_candidate()
        raise
    if admission.name != name:  # that key was left by an attempt under another name
        folder.drop_candidate()
        return await _enrol(folder, invite, name, settings)
    folder.keep_identity(key, admission.certificate)
    folder.save(membership)
    folder.drop_candidate()
    return membership


async def renew(folder: ReplicaFolder, membership: Membership) -> None:
    """It takes only the key, so it also works after the certificate has expired."""
    key = folder.key()
    application = Application(
        name=membership.name,
        request=certificates.signing_request(key),
        certificate=certificates.pem(folder.certificate()),
    )
    admission = await _apply(membership, application)
    await asyncio.to_thread(folder.keep_identity, key, admission.certificate)
    log.info("renewed the certificate")


def complaint(address: str, error: Exception) -> str:
    return f"cannot reach the source at {address}: {cause_of(error, 'this fleet')}; trying on"


async def _persist(address: str, attempt: Callable[[], Awaitable[Result]]) -> Result:
    """Machines start in any order, so a source that does not answer is waited for."""
    pause, said = 0.1, ""
    while True:
        try:
            return await attempt()
        except UNREACHABLE as error:
            if said != (said := complaint(address, error)):
                log.warning("%s", said)
        await asyncio.sleep(pause := min(1.5 * pause, 3))


async def _fetch_authority(invite: Invite) -> str:
    """Nothing can be verified yet, so nothing is sent, and the answer is held to the invite."""
    answer = await _request(invite.address, enrolment.AUTHORITY_PATH, False, None, Authority)
    authority = certificates.parse_certificate(answer.certificate)
    is_whole = certificates.is_issued_by(authority, authority)
    if not is_whole or certificates.certified_id(authority) != invite.fleet:
        raise SketchcastError(
            f"the source at {invite.address} has another key than the invite names, so it is not"
            " the fleet that made the invite; get a new one with `sketchcast invite`"
        )
    return certificates.pem(authority)


async def _apply(membership: Membership, application: Application) -> Admission:
    tls = certificates.tls_context(membership.authority, None, listening=False)
    return await _request(membership.address, enrolment.APPLY_PATH, tls, application, Admission)


async def _request(
    address: str, path: str, tls: ssl.SSLContext | bool, body: BaseModel | None, model: type[Model]
) -> Model:
    """Raises HttpError for a refusal by the real source, and one of UNREACHABLE otherwise."""
    async with (
        asyncio.timeout(_REQUEST_SECONDS),
        aiohttp.ClientSession(auto_decompress=False) as client,
        client.request(
            "POST" if body else "GET",
            f"https://{address}{path}",
            data=body.model_dump_json() if body else None,
            ssl=tls,
            server_hostname=SOURCE_HOST,
            allow_redirects=False,
        ) as reply,
    ):
        is_small = 0 < (reply.content_length or 0) <= _ANSWER_BYTES
        data = await reply.read() if is_small else b""
    try:
        if reply.status == 200:
            return model.model_validate_json(data)
        message = str(json.loads(data)["error"])
    except (ValueError, KeyError, TypeError):
        raise ValueError("it does not answer as `sketchcast serve` does") from None
    raise (
        HttpError(reply.status, message) if tls and reply.status in _FINAL else ValueError(message)
    )
