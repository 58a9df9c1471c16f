"""Who may be in the fleet: its members, its invites, and the keys that were revoked.

A roster is immutable and knows no clock. Each change returns another, which the caller stores
before it acts on it.
"""

from datetime import UTC, datetime
from typing import Literal, Self

from pydantic import Field

from _sketchcast_node.schema import Frozen, NodeName
from _sketchcast_node.trust.enrolment import MAX_REPLICAS, REVOKED
from _sketchcast_node.web.api import HttpError

SOURCE = "source"  # the source's name
MAX_INVITES = 5000
SHORT_ID = 12  # the hex digits of an invite's id that people see
_NEW_INVITE = "get a new one with `sketchcast invite`"


class Member(Frozen):
    key: str = Field(description="The id of its key.")
    public: str = Field(description="The key itself, as DER in hex.")
    invite: str | None = None
    only: tuple[str, ...] = ()


class Ticket(Frozen):
    """An invite as the source keeps it. Times are seconds since 1970."""

    made: float
    expires: float | None = None
    uses_left: int | None = None
    withdrawn: bool = False

    def fault(self, now: float) -> str | None:
        if self.withdrawn:
            return "has been revoked: it was withdrawn at the source"
        if self.uses_left == 0:
            return "is used up"
        if self.expires is not None and now >= self.expires:
            return f"expired on {datetime.fromtimestamp(self.expires, UTC):%Y-%m-%d at %H:%M} UTC"
        return None


class Revocation(Frozen):
    name: NodeName
    at: float


class Roster(Frozen):
    format: Literal[1] = 1
    members: dict[NodeName, Member] = {}
    invites: dict[str, Ticket] = Field(default={}, description="By the hash of the secret.")
    revoked: dict[str, Revocation] = Field(default={}, description="By the id of the key.")

    def name_of(self, key: str) -> str | None:
        """The member that has this key. Raises HttpError if the key was revoked."""
        if revocation := self.revoked.get(key):
            raise _revoked(revocation.name)
        return next((name for name, member in self.members.items() if member.key == key), None)

    def with_invite(self, invite: str, ticket: Ticket) -> Self:
        """Dead invites are kept while there is room, so that each can still say why it is dead."""
        invites = dict(self.invites)
        if len(invites) >= MAX_INVITES:
            dead = next((key for key, old in invites.items() if old.fault(ticket.made)), None)
            if dead is None:
                raise HttpError(409, f"{MAX_INVITES} invites are open; withdraw some, or all")
            del invites[dead]
        return self.model_copy(update={"invites": invites | {invite: ticket}})

    def open_invites(self, prefix: str, now: float) -> list[str]:
        found = [key for key in self.invites if key.startswith(prefix)]
        if prefix and not found:
            raise HttpError(404, "this fleet has no such invite")
        return [key for key in found if not self.invites[key].fault(now)]

    def withdrawing(self, invites: list[str]) -> Self:
        dead = {key: self.invites[key].model_copy(update={"withdrawn": True}) for key in invites}
        return self.model_copy(update={"invites": self.invites | dead})

    def admitting(self, name: str, member: Member, now: float) -> Self:
        """A new member, by the invite that it names."""
        ticket = self.invites.get(member.invite or "")
        if ticket is None or member.invite is None:
            raise HttpError(403, f"the source does not know this invite; {_NEW_INVITE}")
        if fault := ticket.fault(now):
            raise HttpError(403, f"the invite {fault}; {_NEW_INVITE}")
        # Otherwise a revoked machine could wipe its folder and run its old command line.
        if any(old.name == name and old.at >= ticket.made for old in self.revoked.values()):
            raise _revoked(name)
        if ticket.uses_left is not None:
            ticket = ticket.model_copy(update={"uses_left": ticket.uses_left - 1})
        invites = self.invites | {member.invite: ticket}
        return self.adding(name, member).model_copy(update={"invites": invites})

    def adding(self, name: str, member: Member) -> Self:
        if name == SOURCE:
            raise HttpError(403, f"the name {name!r} is taken by the source; choose another --name")
        if name in self.members:
            raise HttpError(
                403,
                f"the name {name!r} is already taken by another node; choose another --name, or,"
                " if that node is gone, run `sketchcast revoke` on it and join with a new invite",
            )
        if len(self.members) >= MAX_REPLICAS:
            raise HttpError(403, f"the fleet has {MAX_REPLICAS} replicas, which is its limit")
        return self.updating(name, member)

    def updating(self, name: str, member: Member) -> Self:
        return self.model_copy(update={"members": self.members | {name: member}})

    def revoking(self, name: str, now: float) -> Self:
        if name == SOURCE:
            raise HttpError(400, "the source cannot be revoked")
        if name not in self.members:
            if any(old.name == name for old in self.revoked.values()):
                return self
            raise HttpError(404, f"the fleet has no node {name!r}; `sketchcast status` lists them")
        members = dict(self.members)
        revoked = self.revoked | {members.pop(name).key: Revocation(name=name, at=now)}
        return self.model_copy(update={"members": members, "revoked": revoked})


def _revoked(name: str) -> HttpError:
    return HttpError(
        REVOKED, f"the node {name!r} has been revoked; it can join again only with a new invite"
    )
