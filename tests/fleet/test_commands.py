"""`serve`, `invite`, `join` and `revoke` on loopback, as a user runs them."""

import json
import random
import shutil
import signal
import stat
from datetime import UTC, datetime, timedelta

import aiohttp
import pytest

from _sketchcast_node.trust import certificates, keys
from _sketchcast_node.trust.hosts import SOURCE_HOST, host_of
from tests.fleet.harness import Fleet
from tests.integration.harness import eventually, http, rewrite_pages

CONTENT = random.Random("content").randbytes(1 << 20)
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """A source, a relay, and a leaf that both feed. Tests revoke the nodes that they add."""
    with Fleet(tmp_path_factory.mktemp("fleet")) as fleet:
        fleet.alone = fleet.publish("early", b"before anyone joined")
        fleet.relay, fleet.leaf = fleet.join("relay", relay=True), fleet.join("leaf")
        fleet.wait_until_linked("relay", "leaf")
        yield fleet


def test_one_pasted_line_makes_a_replica_and_publish_needs_no_set_up(fleet):
    assert fleet.url.startswith("http://127.0.0.1:") and "loopback" in fleet.source.output
    assert f"dashboard: {fleet.url}/#key=" in fleet.source.output
    assert fleet.alone["terminals"] == {}
    for content in (CONTENT, rewrite_pages(CONTENT, 3)):
        published = fleet.publish("file", content)
        assert published["terminals"] == {"relay": "stored", "leaf": "stored"}
        assert fleet.leaf.copy("file") == fleet.relay.copy("file") == content
    assert {link["from"] for link in published["links"]} == {"source", "relay"}
    eventually(lambda: fleet.leaf.copy("early") == b"before anyone joined")


def test_keys_are_private_and_no_log_holds_a_secret(fleet):
    token = (fleet.source.folder / ".config" / "sketchcast" / "token").read_text().strip()
    files = {path: path.read_bytes() for path in fleet.folder.rglob("*") if path.is_file()}
    secret = [p for p, data in files.items() if b"PRIVATE KEY" in data or token.encode() in data]
    assert len(secret) >= 6
    assert {stat.S_IMODE(path.stat().st_mode) for path in secret} == {0o600}
    assert not any(
        fleet.leaf.folder in path.parents and token.encode() in files[path] for path in secret
    )
    assert [path.name for path, data in files.items() if fleet.invite.encode() in data] == ["out"]


async def test_a_replicas_key_opens_nothing_but_its_own_links(fleet):
    authority = (fleet.source.data / "fleet" / "authority.crt").read_text()
    identity = fleet.leaf.data / "fleet" / "identity.pem"
    tls = certificates.tls_context(authority, identity, listening=False)
    config = json.loads((fleet.leaf.data / "node.json").read_text())["config"]
    source, relay = config["addresses"]["source"], config["addresses"]["relay"]
    routes = [
        ("PUT", "/v1/files/file"),
        ("DELETE", "/v1/files/file"),
        ("GET", "/v1/status"),
        ("GET", "/internal/control"),
        ("POST", "/fleet/v1/invites"),
        ("DELETE", "/fleet/v1/nodes/relay"),
    ]
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(ssl=tls)) as client:
        for url, host, refusal in (
            (source, SOURCE_HOST, 401),
            (relay, host_of(config["keys"]["relay"]), 404),
        ):
            for method, path in routes:
                async with client.request(method, url + path, server_hostname=host) as reply:
                    assert reply.status == refusal, path
        hello = {"protocol": 2, "network": config["network"], "tail": "source", "head": "relay"}
        async with client.get(source + "/peer", params=hello, server_hostname=SOURCE_HOST) as reply:
            assert reply.status == 403 and "key of 'relay'" in await reply.text()
    assert http(fleet.url + "/peer", token=None)[0] == 401


@slow
def test_each_bad_invite_says_what_is_wrong_with_it(fleet, tmp_path):
    expired, once = fleet.new_invite("--expires", "0.01s"), fleet.new_invite("--uses", "1")
    withdrawn = fleet.new_invite("--expires", "never")
    assert "withdrew 1 " in fleet.source.run("invite", "--withdraw", withdrawn).stdout
    fleet.join("lucky", invite=once)
    fleet.wait_until_linked("lucky")
    mistyped = once[:30] + ("a" if once[30] != "a" else "b") + once[31:]
    cases = {"expired": expired, "used up": once, "revoked": withdrawn, "mistyped": mistyped}
    for cause, invite in cases.items():
        refusal = fleet.join("late", invite=invite, label=cause[:3]).refusal()
        assert [word for word in cases if word in refusal] == [cause]
    assert "late" not in fleet.nodes()
    fleet.source.run("revoke", "lucky")


@slow
def test_join_resumes_with_its_settings_and_an_expired_certificate(fleet, tmp_path):
    hook = f'echo "$SKETCHCAST_FILE $SKETCHCAST_INVITE" >> {tmp_path}/ran'
    node = fleet.daemon("picky")
    node.env["SKETCHCAST_INVITE"] = fleet.invite
    node.start("join", "--name=picky", "--into", tmp_path / "into", "--run", hook, "--only=m-*")
    fleet.wait_until_linked("picky")
    node.kill()
    del node.env["SKETCHCAST_INVITE"]
    secret, identity = fleet.source.data / "fleet/authority.pem", node.data / "fleet/identity.pem"
    key = keys.read_key(identity, "")
    expired = certificates.certify(
        certificates.parse_certificate(secret.read_text()),
        keys.read_key(secret, ""),
        key.public_key(),
        "picky",
        now=datetime.now(UTC) - timedelta(days=400),
    )
    identity.write_bytes(keys.key_bytes(key) + certificates.pem(expired).encode())
    fleet.publish("other", b"not for it")  # so it is not waited for, although it is off
    node.start("join")
    fleet.publish("m-1", b"for it")
    assert "renewed the certificate" in node.log
    assert sorted(path.name for path in (tmp_path / "into").iterdir()) == [".sketchcast", "m-1"]
    eventually(lambda: (tmp_path / "ran").read_text() == "m-1 \n")
    fleet.source.run("status", "--check")
    fleet.source.run("revoke", "picky")


@slow
def test_a_revoked_node_keeps_its_files_and_gets_no_more_even_from_a_frozen_relay(fleet):
    node = fleet.join("gone")
    fleet.wait_until_linked("gone")
    assert "relay" in fleet.tails("gone")
    fleet.publish("secret", b"one")
    for daemon in (fleet.relay, node):  # so neither hears of the revocation
        daemon.process.send_signal(signal.SIGSTOP)
    try:
        assert "--withdraw" in fleet.source.run("revoke", "gone").stderr
        assert "relay" not in fleet.heads("source") + fleet.tails("leaf")
        fleet.publish("secret", b"two", "--wait", "connected")
    finally:
        for daemon in (fleet.relay, node):
            daemon.process.send_signal(signal.SIGCONT)
    assert "revoked" in node.refusal()
    eventually(lambda: fleet.relay.copy("secret") == b"two")
    assert "revoked" in node.start().refusal()
    assert node.copy("secret") == b"one" and "gone" not in fleet.nodes()
    assert "no node 'never'" in fleet.source.run("revoke", "never", check=False).stderr
    node.start("join", fleet.new_invite())
    eventually(lambda: node.copy("secret") == b"two")
    fleet.source.run("revoke", "gone")


@slow
def test_a_source_restored_from_its_keys_alone_carries_on(tmp_path):
    with Fleet(tmp_path) as fleet:
        shutil.copytree(fleet.source.data / "fleet", tmp_path / "backup" / "fleet")
        node = fleet.join("node")
        fleet.wait_until_linked("node")
        for content in (b"one", b"two", b"three"):
            fleet.publish("file", content)
        fleet.source.kill()
        shutil.rmtree(fleet.source.data)
        (tmp_path / "backup").rename(fleet.source.data)
        fleet.source.start()
        fleet.wait_for_source()
        eventually(lambda: fleet.source.log.count("node connected") == 2)
        assert fleet.publish("file", b"four")["version"] > 3
        assert node.copy("file") == b"four"


@slow
@pytest.mark.parametrize("capped", ["serve", "join"])
def test_bwlimit_caps_all_links_of_a_node_together(tmp_path, capped):
    limit = ["--bwlimit", "500kB/s"]
    with Fleet(tmp_path, *(limit if capped == "serve" else [])) as fleet:
        fleet.join("relay", relay=capped == "join")
        fleet.join("leaf", *(limit if capped == "join" else []))
        fleet.wait_until_linked("relay", "leaf")
        copies = 2 if capped == "serve" else 1
        assert fleet.publish("file", CONTENT)["seconds"] > 0.85 * copies * len(CONTENT) / 500_000
