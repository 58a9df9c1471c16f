"""Invites, certificates and the roster, with no daemons."""

import base64
import ssl
import time

import pytest

from _sketchcast_coordinator.service.fleet import roster as roster_module
from _sketchcast_coordinator.service.fleet.registry import Registry
from _sketchcast_coordinator.service.fleet.roster import Member, Roster, Ticket
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.trust import certificates, keys
from _sketchcast_node.trust.enrolment import MAX_REPLICAS, Application
from _sketchcast_node.trust.hosts import SOURCE_HOST, caller_id, host_of
from _sketchcast_node.trust.invites import Invite, parse_invite
from _sketchcast_node.trust.notary import FleetNotary

INVITE = Invite("[fd00::1]:8700", "ab" * 20, bytes(range(16)))


@pytest.fixture
def registry(tmp_path):
    return Registry(tmp_path, ["10.0.0.1"])


async def admit(registry, name, key=None, invite=None, certificate=None):
    request = certificates.signing_request(key or keys.new_key())
    secret = invite.secret.hex() if invite else None
    application = Application(name=name, request=request, secret=secret, certificate=certificate)
    return await registry.admit(application)


def test_an_invite_survives_what_mail_and_keyboards_do_to_it():
    text = INVITE.text
    for typed in (text, text.upper(), f" '{text}'\n", f"{text[:40]}\r\n  {text[40:]}"):
        assert parse_invite(typed) == INVITE


def test_every_slip_of_one_letter_is_called_a_mistyped_invite_and_not_quoted():
    text = INVITE.text
    slips = [
        text[:at] + other + text[at + 1 :] for at in range(len(text)) for other in ("a", "é", "")
    ]
    for typed in {*slips, *(text[:at] for at in range(len(text)))} - {text}:
        with pytest.raises(SketchcastError, match="mistyped") as error:
            parse_invite(typed)
        assert text[40:50] not in str(error.value)
    with pytest.raises(SketchcastError, match="later release"):
        parse_invite(text.replace("sc1", "sc2"))


async def test_a_lost_answer_costs_no_use_of_the_invite_nor_does_a_taken_name(registry):
    invite, key = await registry.invite("a:1", 60, uses=2), keys.new_key()
    for _ in range(3):
        assert (await admit(registry, "one", key, invite)).name == "one"
    for name in ("one", "source"):
        with pytest.raises(SketchcastError, match="taken"):
            await admit(registry, name, invite=invite)
    await admit(registry, "two", invite=invite)
    with pytest.raises(SketchcastError, match="used up"):
        await admit(registry, "three", invite=invite)


async def test_a_member_cannot_get_a_second_name_or_admit_another_key(registry):
    key = keys.new_key()
    own = await admit(registry, "one", key, await registry.invite("a:1", 60, uses=1))
    assert (await admit(registry, "other", key)).name == "one"
    with pytest.raises(SketchcastError, match="does not know this invite"):
        await admit(registry, "other", certificate=own.certificate)


async def test_a_roster_from_a_backup_takes_back_a_node_under_its_own_name_only(registry):
    invite, key = await registry.invite("a:1", 60, uses=1), keys.new_key()
    own = await admit(registry, "é" * 64, key, invite)
    await registry.change(lambda _: Roster())
    with pytest.raises(SketchcastError, match="does not know"):
        await admit(registry, "other", key, certificate=own.certificate)
    assert (await admit(registry, "é" * 64, key, certificate=own.certificate)).name == "é" * 64


async def test_a_revoked_name_returns_only_with_a_new_key_and_a_later_invite(registry):
    old, key = await registry.invite("a:1", None, None), keys.new_key()
    own = await admit(registry, "one", key, old)
    await registry.change(lambda roster: roster.revoking("one", time.time()))
    new = await registry.invite("a:1", None, None)
    for attempt in ((key, None, own.certificate), (key, new), (None, old)):
        with pytest.raises(SketchcastError, match="revoked"):
            await admit(registry, "one", *attempt)
    await admit(registry, "one", invite=new)


def test_the_limits_of_the_roster(monkeypatch):
    member = Member(key="k", public="")
    full = Roster(members={f"n{number}": member for number in range(MAX_REPLICAS - 1)})
    with pytest.raises(SketchcastError, match="2000 replicas"):
        full.adding("last", member).adding("one more", member)
    monkeypatch.setattr(roster_module, "MAX_INVITES", 2)
    roster = Roster(invites={"open": Ticket(made=0), "dead": Ticket(made=0, expires=1)})
    roster = roster.with_invite("new", Ticket(made=2))
    assert list(roster.invites) == ["open", "new"]
    with pytest.raises(SketchcastError, match="withdraw some"):
        roster.with_invite("more", Ticket(made=2))


async def test_only_the_source_signs_versions_and_only_a_node_its_own_reports(registry):
    invite, key = await registry.invite("a:1", 60, None), keys.new_key()
    await admit(registry, "one", key, invite)
    await admit(registry, "two", invite=invite)
    source, node = registry.notary, FleetNotary(registry.notary.authority, key)
    assert node.verify(b"this", source.sign(b"this"))
    for signature in (source.sign(b"that"), node.sign(b"this"), b"", b"\x30" * 70):
        assert not node.verify(b"this", signature)
    signed = node.sign(b"stored")
    assert [n for n in ("one", "two", "x") if source.verify_member(n, b"stored", signed)] == ["one"]


def shake_hands(client, server, host):
    """TLS in memory. Returns the id of the key that the server saw."""
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    ends = client.wrap_bio(down, up, server_hostname=host), server.wrap_bio(up, down, True)
    for end in ends * 3:
        try:
            end.do_handshake()
        except ssl.SSLWantReadError:
            continue
    return caller_id(ends[1].getpeercert())


async def test_a_node_can_pass_for_nobody_else(registry, tmp_path):
    key = keys.new_key()
    own = await admit(registry, SOURCE_HOST, key, await registry.invite("a:1", 60, None))
    (path := tmp_path / "identity.pem").write_bytes(keys.key_bytes(key) + own.certificate.encode())
    dialling = certificates.tls_context(registry.authority, path, listening=False)
    listening = certificates.tls_context(registry.authority, path, listening=True)
    dialling.verify_flags |= ssl.VERIFY_X509_STRICT
    identity = keys.key_id(key.public_key())
    assert shake_hands(dialling, listening, host_of(identity)) == identity
    for host in (SOURCE_HOST, "10.0.0.1", host_of(registry.source_key)):
        assert shake_hands(dialling, registry.tls(), host) == identity
        with pytest.raises(ssl.SSLCertVerificationError):
            shake_hands(dialling, listening, host)


def test_the_source_renews_its_own_certificate_while_it_runs(registry, monkeypatch):
    first = registry.tls()
    assert registry.tls() is first
    monkeypatch.setattr(certificates, "RENEW_AFTER", certificates.RENEW_AFTER * 0)
    assert registry.tls() is not first


@pytest.mark.parametrize("damage", ["roster.json", "authority.pem"])
@pytest.mark.parametrize("content", [None, b"", b"{}"])
def test_a_source_never_starts_afresh_over_a_damaged_fleet(registry, tmp_path, damage, content):
    path = registry.folder / damage
    path.unlink() if content is None else path.write_bytes(content)
    with pytest.raises(SketchcastError, match="from a backup"):
        Registry(tmp_path, [])


async def test_a_request_that_its_key_did_not_sign_is_refused(registry):
    head, *lines, foot = certificates.signing_request(keys.new_key()).splitlines()
    altered = base64.b64decode("".join(lines)).replace(b"sketchcast", b"sketchcask")
    for request in ("", f"{head}\n{base64.encodebytes(altered).decode()}{foot}\n"):
        with pytest.raises(SketchcastError, match="not valid"):
            await registry.admit(Application(name="one", request=request))
