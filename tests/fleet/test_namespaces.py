"""A fleet of real processes, each on a machine of its own: a network namespace."""

import random
import re
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from pathlib import Path

import pytest

from tests.fleet.harness import Fleet, Lan
from tests.integration.harness import eventually, rewrite_pages

pytestmark = pytest.mark.slow

CONTENT = random.Random("content").randbytes(1 << 20)
NO_CALLS = "ct state new"
TOP = ("r1", "r2", "r3")


@pytest.fixture(scope="module")
def lan():
    with closing(Lan()) as lan:
        yield lan


@pytest.fixture(scope="module")
def shared(lan, tmp_path_factory):
    """The source feeds three relays, and two of those feed a leaf that accepts no connection."""
    folder = tmp_path_factory.mktemp("fleet")
    with Fleet(folder, lan=lan) as fleet:
        fleet.mode = folder / "mode"
        fleet.mode.write_text("")
        liar = [sys.executable, "-P", Path(__file__).with_name("liar.py"), fleet.mode]
        fleet.relays = {}
        for name in TOP:
            details = {"program": liar} if name == "r1" else {}
            fleet.relays[name] = fleet.join(name, relay=True, **details)
            eventually(lambda name=name: name in fleet.heads("source"))
        (walled := lan.machine()).drop(NO_CALLS)
        fleet.leaf = fleet.join("leaf", machine=walled)
        yield fleet


@pytest.fixture
def fleet(shared):
    shared.wait_until_linked("leaf", *TOP)
    return shared


def test_a_replica_that_accepts_no_connection_is_fed_by_two_relays_over_tls(fleet):
    assert fleet.url == f"https://{fleet.source.machine.address}:8700"
    published = fleet.publish("file", CONTENT)
    assert fleet.leaf.copy("file") == CONTENT
    into_leaf = [link for link in published["links"] if link["to"] == "leaf"]
    assert len(into_leaf) == 2 and {link["from"] for link in into_leaf} < set(TOP)
    assert all(0.5 < link["bytes"] / len(CONTENT) < 0.55 for link in into_leaf)


@pytest.mark.parametrize("lie", ["bytes", "digest", "removal", "rollback"])
def test_what_a_relay_alters_is_never_committed_and_comes_by_another_way(fleet, lie):
    if "r1" not in fleet.tails("leaf"):  # an earlier lie went on for so long that it was replaced
        fleet.leaf.kill()
        eventually(lambda: not any(map(fleet.heads, TOP)))
        fleet.leaf.start()
        eventually(lambda: "r1" in fleet.tails("leaf"))
    first = CONTENT[: 64 << 12]
    versions = [first, rewrite_pages(first, 3), rewrite_pages(first, 5, seed=1)]
    fleet.publish(lie, first)
    fleet.publish(lie, versions[1])
    fleet.mode.write_text(lie)
    try:
        with ThreadPoolExecutor(1) as pool:
            publishing = pool.submit(fleet.publish, lie, versions[2])
            while not publishing.done():
                assert fleet.leaf.copy(lie) in versions[1:]
                wait([publishing], 0.02)
        assert publishing.result()["terminals"]["leaf"] == "stored"
        eventually(lambda: f"lied: {lie}" in fleet.relays["r1"].log)
    finally:
        fleet.mode.write_text("")
    assert fleet.leaf.copy(lie) == versions[2]


def test_a_publisher_elsewhere_needs_just_what_serve_says(fleet):
    output, elsewhere = fleet.source.output, fleet.daemon("publisher")
    token, authority = (Path(path) for path in re.findall(r" (/\S+)", output))
    env = {"SKETCHCAST_URL": fleet.url, "SKETCHCAST_TOKEN": token.read_text()}
    assert "SKETCHCAST_TLS_CA" in elsewhere.run("status", env=env, check=False).stderr
    elsewhere.run("publish", authority, env=env | {"SKETCHCAST_TLS_CA": str(authority)})
    assert fleet.leaf.copy(authority.name) == authority.read_bytes()


def test_a_replica_that_is_off_for_20_versions_holds_up_nobody_and_catches_up(fleet):
    off = fleet.join("off")
    fleet.wait_until_linked("off")
    fleet.publish("often", content := CONTENT)
    off.kill()
    for seed in range(19):
        content = rewrite_pages(content, 1, seed)
        assert fleet.put("often", content, "wait=connected")["terminals"]["leaf"] == "stored"
    fleet.mode.write_text("receipt")  # and no relay can acknowledge in its name
    try:
        published = fleet.publish("often", content := rewrite_pages(content, 1), "--wait=connected")
    finally:
        fleet.mode.write_text("")
    assert published["terminals"]["off"] == "offline" and "lied: receipt" in fleet.relays["r1"].log
    checked = fleet.source.run("status", "--check", check=False)
    assert checked.returncode == 1 and "off" in checked.stdout + checked.stderr
    before = off.machine.received_bytes()
    off.start("join")
    eventually(lambda: off.copy("often") == content)
    assert off.machine.received_bytes() - before < len(CONTENT) / 3
    fleet.source.run("revoke", "off")


def test_of_two_that_ask_for_one_name_one_gets_it(fleet):
    pair = [fleet.join("same", "--only=none", label=f"same{number}") for number in range(2)]
    [loser] = eventually(lambda: [node for node in pair if node.process.poll() is not None])
    assert "already taken" in loser.refusal()
    eventually(lambda: fleet.nodes()["same"]["state"] == "ready")
    assert sum(node.process.poll() is None for node in pair) == 1
    fleet.source.run("revoke", "same")


def test_a_cloned_data_folder_is_refused_until_it_takes_a_name_of_its_own(fleet):
    fleet.publish("cloned", CONTENT)
    clone, links_lost = fleet.daemon("clone"), fleet.leaf.log.count("lost the")
    shutil.copytree(fleet.leaf.data, clone.data)
    assert "is a copy" in clone.start("join").refusal()
    assert fleet.leaf.log.count("lost the") == links_lost
    clone.start("join", fleet.invite, "--name", "clone")
    fleet.wait_until_linked("clone", "leaf")
    published = fleet.publish("cloned", content := rewrite_pages(CONTENT, 2))
    assert clone.copy("cloned") == fleet.leaf.copy("cloned") == content
    assert sum(link["bytes"] for link in published["links"] if link["to"] == "clone") < 100_000
    fleet.source.run("revoke", "clone")


def test_machines_that_change_their_address_carry_on(fleet):
    relay = fleet.relays[name := fleet.tails("leaf")[-1]]
    fleet.leaf.machine.move("10.77.0.201")  # while it runs
    relay.machine.move("10.77.0.202")  # and this one's old connections never close
    relay.kill()
    relay.start("join", "--relay", ":8700")
    fleet.publish("moved", CONTENT[:50_000], "--timeout=90")
    assert fleet.leaf.copy("moved") == relay.copy("moved") == CONTENT[:50_000]
    assert f"{name} connected from 10.77.0.202" in fleet.source.log


def test_a_relay_that_one_node_cannot_reach_is_replaced(fleet):
    relay = fleet.relays[name := fleet.tails("leaf")[0]]
    relay.machine.drop(f"ip saddr {fleet.leaf.machine.address}")
    try:
        fleet.publish("walled", CONTENT[:50_000])
        eventually(lambda: name not in fleet.tails("leaf"))
        assert len(fleet.tails("leaf")) == 2 and name in fleet.heads("source")
    finally:
        relay.machine.heal()


def test_a_partition_heals(fleet):
    cut_off = [fleet.leaf, fleet.relays[fleet.tails("leaf")[0]]]
    addresses = ",".join(daemon.machine.address for daemon in cut_off)
    for daemon in cut_off:
        daemon.machine.drop(f"ip saddr != '{{ {addresses} }}'")
    try:
        standings = fleet.publish("parted", CONTENT[:50_000], "--wait=connected")["terminals"]
        assert sorted(standings.values()) == ["offline", "offline", "stored", "stored"]
        assert fleet.leaf.copy("parted") is None
    finally:
        for daemon in cut_off:
            daemon.machine.heal()
    eventually(lambda: all(daemon.copy("parted") == CONTENT[:50_000] for daemon in cut_off))
    eventually(lambda: fleet.source.run("status", "--check", check=False).returncode == 0)


@pytest.mark.parametrize("victims", ["relays", "source"])
def test_restarts_during_a_transfer(fleet, victims):
    relays = [fleet.relays[name] for name in fleet.tails("leaf")]
    machines = [fleet.source.machine, *(relay.machine for relay in fleet.relays.values())]
    for machine in machines:
        machine.shell("tc qdisc add dev eth0 root tbf rate 8mbit burst 32kb limit 64kb")
    content, before = random.Random(victims).randbytes(4 << 20), fleet.leaf.machine.received_bytes()
    try:
        fleet.publish(victims, content, "--wait=none")
        eventually(lambda: fleet.leaf.machine.received_bytes() > before + 200_000)
        for daemon in relays if victims == "relays" else [fleet.source]:
            daemon.kill()
            daemon.start()
        assert fleet.leaf.copy(victims) is None
    finally:
        for machine in machines:
            machine.shell("tc qdisc delete dev eth0 root")
    for daemon in (fleet.leaf, *fleet.relays.values()):
        assert eventually(lambda daemon=daemon: daemon.copy(victims)) == content
