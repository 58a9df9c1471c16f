"""The routes of a fleet: for its replicas, and for `invite` and `revoke`."""

import asyncio
import re
import time
from collections.abc import Callable

from aiohttp import web
from pydantic import Field, ValidationError

from _sketchcast_coordinator.service.fleet.fleet import Fleet
from _sketchcast_coordinator.service.fleet.roster import SHORT_ID
from _sketchcast_node.daemon.files import BYTES
from _sketchcast_node.daemon.handshake import has_certificate, refusal
from _sketchcast_node.protocol.control import first_fault
from _sketchcast_node.schema import Frozen
from _sketchcast_node.trust import enrolment
from _sketchcast_node.trust.enrolment import Admission, Application, Authority, Introduction
from _sketchcast_node.trust.invites import invite_id
from _sketchcast_node.web.api import HttpError, Route, read_model


class InviteTerms(Frozen):
    seconds: float | None = Field(gt=0, le=1e10)
    uses: int | None = Field(ge=1)


class Invited(Frozen):
    invite: str
    id: str


class Withdrawn(Frozen):
    withdrawn: int


class Revoked(Frozen):
    open_invite: str | None = Field(description="The node's invite, if others can still use it.")


def fleet_routes(fleet: Fleet, address: Callable[[], str]) -> list[Route]:
    """`address` is what an invite names."""
    registry = fleet.registry

    async def get_authority(_: web.Request) -> Authority:
        return Authority(certificate=registry.authority)

    async def post_application(request: web.Request) -> Admission:
        return await registry.admit(await read_model(request, Application))

    async def control(request: web.Request) -> web.StreamResponse:
        try:
            offer = Introduction.model_validate_json(request.query.get("offer", ""))
            return await fleet.visit(request, offer)
        except ValidationError as error:
            return refusal(400, first_fault(error))
        except HttpError as error:
            return refusal(error.status, str(error))

    async def post_invite(request: web.Request) -> Invited:
        terms = await read_model(request, InviteTerms)
        invite = await registry.invite(address(), terms.seconds, terms.uses)
        return Invited(invite=invite.text, id=invite_id(invite.secret)[:SHORT_ID])

    async def delete_invite(request: web.Request) -> Withdrawn:
        prefix = request.match_info["id"]
        if prefix != "all" and not re.fullmatch(f"[0-9a-f]{{{SHORT_ID},64}}", prefix):
            raise HttpError(404, "this fleet has no such invite")
        invites = registry.roster.open_invites(prefix.removeprefix("all"), time.time())
        await registry.change(lambda roster: roster.withdrawing(invites))
        return Withdrawn(withdrawn=len(invites))

    async def delete_node(request: web.Request) -> Revoked:
        member = registry.roster.members.get(name := request.match_info["name"])
        await asyncio.shield(fleet.revoke(name))
        invite = (member and member.invite) or ""
        ticket = registry.roster.invites.get(invite)
        is_open = ticket and not ticket.fault(time.time())
        return Revoked(open_invite=invite[:SHORT_ID] if is_open else None)

    apply = enrolment.APPLY_PATH
    return [
        Route("GET", enrolment.AUTHORITY_PATH, get_authority, "", Authority, needs_token=False),
        Route("POST", apply, post_application, "", Admission, Application, needs_token=False),
        Route("GET", enrolment.CONTROL_PATH, control, "", BYTES, admits=has_certificate),
        Route("POST", "/fleet/v1/invites", post_invite, "", Invited, InviteTerms),
        Route("DELETE", "/fleet/v1/invites/{id}", delete_invite, "", Withdrawn),
        Route("DELETE", "/fleet/v1/nodes/{name}", delete_node, "", Revoked),
    ]
