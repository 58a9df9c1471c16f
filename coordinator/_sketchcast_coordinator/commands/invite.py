"""`sketchcast invite`."""

import json
import re

import click

from _sketchcast_coordinator.client.fleet import ask_source
from _sketchcast_coordinator.commands._options import Bounded, option, url_option
from _sketchcast_node.trust.invites import invite_id, parse_invite
from _sketchcast_node.units import narrow

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def _parse_lifetime(text: str) -> float | None:
    if (text := narrow(text).strip().lower()) == "never":
        return None
    match = re.fullmatch(r"([0-9]{1,5}(?:\.[0-9]{1,9})?) ?(s|m|min|h|d)", text)
    if not match or not float(match[1]):
        raise click.BadParameter(
            f"{text!r} is not a time such as 30m, 24h or 7d, or `never`", param_hint="--expires"
        )
    return float(match[1]) * _SECONDS[match[2]]


@click.command("invite")
@url_option("The source.")
@option("--expires", default="24h", metavar="TIME|never", help="How long it lasts: 30m, 24h, 7d.")
@option(
    "--uses",
    type=Bounded("n", click.IntRange(1, 10**9)),
    help="How many replicas can join with it.  [default: any number]",
)
@option(
    "--withdraw",
    metavar="INVITE|ID|all",
    help="End this invite, and make no new one. Replicas that have joined with it stay.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(url: str, expires: str, uses: int | None, withdraw: str | None, as_json: bool) -> None:
    """Print a new invite, with which `sketchcast join` adds a replica to the fleet.

    Whoever has an invite can join and read all that is published, so treat it as a password.
    """
    if withdraw is not None:
        which = withdraw.strip().lower()
        if not re.fullmatch("all|[0-9a-f]{1,64}", which):
            which = invite_id(parse_invite(withdraw).secret)
        answer = ask_source(url, "DELETE", f"invites/{which}")
        count = answer["withdrawn"]
        text = f"withdrew {count} open invite{'' if count == 1 else 's'}"
        click.echo(json.dumps(answer) if as_json else text)
        return
    seconds = _parse_lifetime(expires)
    answer = ask_source(url, "POST", "invites", {"seconds": seconds, "uses": uses})
    click.echo(json.dumps({"invite": answer["invite"]}) if as_json else answer["invite"])
    if not as_json:
        life = f"expires in {expires.strip()}" if seconds else "does not expire"
        click.echo(f"Invite {answer['id']} {life}. Give it to `sketchcast join`.", err=True)
