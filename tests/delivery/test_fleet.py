"""Nodes that are off, join or change plans, and neighbours that cannot be trusted."""

import pytest

from _sketchcast_node.delivery.publication import PreconditionError
from _sketchcast_node.errors import ProtocolError
from _sketchcast_node.protocol.manifest import Manifest, Stamp
from _sketchcast_node.protocol.messages import Answer, Need, Packet, Report
from tests.delivery.promise import read
from tests.delivery.situations import BASE, BUTTERFLY, HALVES, TEXT, deliver, insert, star
from tests.delivery.world import NAME
from tests.folders import kit
from tests.integration.harness import rewrite_pages

# Every node is a terminal, and t has two ways to the source.
FLEET = HALVES | {("s", "a"): 16, ("s", "b"): 16}


def until_halfway(world, link):
    while world.traffic[link] < len(BASE) / 8:
        assert world.step()


def test_with_no_plan_each_node_asks_its_widest_in_link_for_everything(make):
    traffic = deliver(make(dict.fromkeys(BUTTERFLY, 0), "t1 t2", "t1 t2"), BASE)
    used = {link: count for link, count in traffic.items() if count}
    assert used == dict.fromkeys([("s", "1"), ("s", "2"), ("1", "t1"), ("2", "t2")], len(BASE))


@pytest.mark.parametrize("content", [BASE, TEXT], ids=["blocks", "answers"])
def test_nodes_take_a_new_plan_one_by_one_in_mid_transfer(make, content):
    world = make(dict.fromkeys(BUTTERFLY, 0), "t1 t2", "t1 t2", packet_bytes=8192)
    published = world.publish(content)
    until_halfway(world, ("1", "t1"))
    for name in ("4", "s", "t2", "1", "3", "2"):  # t1 never hears of it
        world.replan(name, 32, dict.fromkeys(world.hosts[name].setup.stripes, 16))
        for _ in range(10):
            world.step()
    world.settle()
    assert published.has_arrived and read(world.hosts["t1"].copy) == content
    assert len(set(deliver(world, insert(content)).values())) == 1  # every link has its half


def test_a_join_in_mid_transfer_costs_the_others_nothing(make):
    world = make(star(1), "t0", "t0", packet_bytes=8192)
    world.publish(BASE)
    until_halfway(world, ("r", "t0"))
    world.relink(star(2))
    world.connect_all()
    world.settle()
    assert read(world.hosts["t1"].copy) == BASE
    assert world.traffic["s", "r"] == world.traffic["r", "t0"] == len(BASE)


@pytest.mark.parametrize(
    ("wait", "standings"), [("connected", ["stored", "offline"]), ("none", ["behind", "offline"])]
)
def test_a_publisher_need_not_wait_for_a_terminal_that_is_off(make, wait, standings):
    world = make(star(2), "t0 t1", "t0 t1")
    world.kill("t1")
    for content in BASE, insert(BASE):
        published = world.publish(content, wait=wait)
        world.settle()
    assert published.has_arrived and list(published.outcome.terminals.values()) == standings


def test_a_full_disk_at_the_only_relay_is_told_at_once(make):
    world = make(star(1), "t0", "t0")
    world.hosts["r"].disk_full = True
    published = world.publish(BASE)
    world.settle()
    assert "node r: No space left on device" in str(published.outcome.error)


def test_a_packet_that_trickles_in_is_progress(make):
    world = make({("s", "t"): 16}, "t", "t")
    world.pace = {("s", "t"): 0}
    published = world.publish(BASE)
    for _ in range(30):
        world.settle()
        world.hosts["t"].machine.trickle("s")
        world.tick(3)
    assert published.outcome is None
    world.settle(seconds=39)
    assert "no progress for 30 s" in str(published.outcome.error)


def test_a_condition_is_decided_when_its_turn_comes(make):
    world = make({("s", "t"): 16}, "t", "t")
    first, second = (world.publish(c, admits=lambda present: not present) for c in (BASE, TEXT))
    world.settle()
    assert first.has_arrived and isinstance(second.outcome.error, PreconditionError)
    assert read(world.hosts["t"].copy) == BASE


def test_a_removal_reaches_a_node_that_was_off_and_the_name_can_come_back(make):
    world = make(HALVES, "t", "a b t")
    deliver(world, BASE)
    world.kill("a")
    deliver(world, None, seconds=6)
    world.kill("s")
    world.start("a")
    world.connect_all()
    world.settle(seconds=6)
    assert read(world.hosts["t"].copy) is None
    world.start("s")
    world.connect_all()
    world.settle(seconds=6)
    assert not any(host.copy.exists() for host in world.hosts.values())
    deliver(world, TEXT)


@pytest.mark.parametrize("content", [BASE, TEXT], ids=["blocks", "answers"])
def test_a_terminal_passes_on_a_name_that_it_does_not_take(make, content):
    world = make({("s", "a"): 16, ("a", "b"): 16}, "a b", "a b")
    world.configure("a", only=("*.db",))
    world.configure("s", only_of={"a": ("*.db",)})
    for version in content, rewrite_pages(content, 2), insert(content):
        published = world.publish(version, wait="connected")
        world.settle()
        assert published.has_arrived and published.outcome.terminals == {"b": "stored"}
        assert (read(world.hosts["a"].copy), read(world.hosts["b"].copy)) == (None, version)


def alters_bytes(message):
    if isinstance(message, Packet | Answer) and len(message.payload):
        return message._replace(
            payload=bytes(b ^ 1 for b in message.payload[:9]) + message.payload[9:]
        )
    return message


def alters_manifests(message):
    return message._replace(digest=bytes(32)) if isinstance(message, Manifest) else message


def withholds_bytes(message):
    return None if isinstance(message, Packet | Answer) else message


def withholds_manifests(message):
    return None if isinstance(message, Manifest) else message


@pytest.mark.parametrize("culprit", ["a", "b"])
@pytest.mark.parametrize(
    "tamper", [alters_bytes, alters_manifests, withholds_bytes, withholds_manifests]
)
def test_those_below_a_bad_relay_get_the_version_by_another_way(make, tamper, culprit):
    world = make(FLEET, "a b t", "a b t", is_fleet=True)
    deliver(world, TEXT)
    world.tamper[culprit] = tamper
    world.traffic.clear()
    world.publish(content := insert(TEXT))
    for _ in range(12):
        world.settle(seconds=2)
        world.connect_all()
    assert read(world.hosts["t"].copy) == content
    assert world.traffic["a", "t"] + world.traffic["b", "t"] < len(TEXT) / 10


def test_a_relay_cannot_roll_a_neighbour_back(make):
    world = make({("s", "a"): 16, ("a", "t"): 16}, "a t", "a t", is_fleet=True)
    deliver(world, BASE)
    old = world.hosts["a"].machine.view(NAME).newest
    deliver(world, TEXT)
    world.hosts["t"].machine.receive("a", old, 0)
    assert world.hosts["t"].machine.view(NAME).newest.stamp.version == 2
    world.tamper["a"] = lambda m: old._replace(stamp=Stamp(1, 9)) if isinstance(m, Manifest) else m
    world.publish(insert(TEXT))
    world.settle()
    assert "lacks the source's signature" in world.story()
    assert read(world.hosts["t"].copy) == TEXT


def test_a_replica_cannot_acknowledge_for_another(make):
    world = make({("s", "a"): 16, ("s", "b"): 16}, "a b", "a b", is_fleet=True)
    world.kill("b")
    published = world.publish(BASE)
    world.settle()
    source = world.hosts["s"].machine
    forged = Report(source.view(NAME).newest.tag, "b", stored=True, done=True)
    signature = world.hosts["a"].setup.notary.sign(forged.statement)
    source.receive("a", forged._replace(signature=signature), 0)
    world.settle(seconds=36)
    assert published.outcome.terminals == {"a": "stored", "b": "offline"}


@pytest.mark.parametrize("floor", [Stamp(1, 2**62 - 1), Stamp(0, 2)])
def test_a_replica_cannot_make_the_source_renumber(make, floor):
    world = make({("s", "a"): 16, ("s", "b"): 16}, "a b", "a b", is_fleet=True)
    deliver(world, BASE)
    source = world.hosts["s"].machine
    source.receive("a", Need(NAME, floor=floor), 0)
    source.receive("a", Need("invented", floor=floor), 0)
    forged = source.view(NAME).newest._replace(stamp=floor)
    with pytest.raises(ProtocolError, match="never signed"):
        source.receive("a", Need(NAME, floor=floor, witness=forged), 0)
    deliver(world, TEXT)
    assert world.hosts["b"].machine.view(NAME).held.stamp.version == 2
    assert list(source.datasets) == [NAME]


@pytest.mark.parametrize("lost", [1, 3])
def test_a_restored_source_numbers_above_what_a_replica_below_a_relay_can_show(make, lost):
    world = make({("s", "a"): 16, ("a", "t"): 16}, "a t", "a t", is_fleet=True)
    for seed in range(lost):
        deliver(world, insert(TEXT, seed))
    world.kill("t")
    for name in "s", "a":
        world.wipe(name)
        world.configure(name, era=1)
        world.start(name)
    world.connect_all()
    world.publish(TEXT, wait="connected")
    world.settle()
    world.start("t")
    world.connect_all()
    world.settle(seconds=3)
    assert read(world.hosts["t"].copy) == TEXT
    assert world.hosts["t"].machine.view(NAME).held.stamp.version > lost


@pytest.mark.parametrize("is_fleet", [True, False])
@pytest.mark.parametrize("lost", [1, 3])
@pytest.mark.parametrize("is_hidden", [True, False], ids=["a node below has it", "alone"])
def test_a_wiped_source_numbers_above_a_relay_that_was_away(make, is_fleet, lost, is_hidden):
    links = {("s", "a"): 16, ("a", "t"): 16, ("s", "t"): 16}
    world = make(links, "a t", "a t", is_fleet=is_fleet)
    for seed in range(lost):
        deliver(world, insert(TEXT, seed))
    world.kill("a")
    for name in "s", "t":
        world.wipe(name)
        world.start(name)
    world.connect_all()
    world.publish(TEXT, wait="connected")
    world.settle(seconds=12)
    world.start("a")
    if is_hidden:
        world.connect(("a", "t"))
        world.settle()
    world.connect(("s", "a"))
    world.settle(seconds=3)
    assert read(world.hosts["a"].copy) == TEXT
    assert world.hosts["a"].machine.view(NAME).held.stamp.version > lost


@pytest.mark.parametrize("between", [TEXT, None], ids=["file", "removal"])
def test_a_folder_whose_upload_another_version_swept_away_is_asked_for_again(make, between):
    world = make({("s", "t"): 16}, "t", "t")
    deliver(world, kit.tree_of({"a": b"old"}))
    world.publish(between)
    late = world.publish(tree := kit.tree_of({"a": b"old", "b": b"new"}))
    world.settle()
    assert isinstance(late.outcome.error, PreconditionError)
    deliver(world, tree)


def test_a_terminal_that_has_lost_the_version_no_longer_counts_as_having_it(make):
    world = make(star(1), "t0", "t0")
    deliver(world, BASE)
    world.hosts["t0"].disk_full = True
    world.edit("t0", None)
    world.settle(seconds=3)
    assert world.hosts["s"].machine.terminals(NAME)["t0"].standing == "failed"


def test_a_flood_of_reports_costs_a_relay_neither_memory_nor_its_other_links(make):
    world = make(star(2), "t0 t1", "t0 t1", is_fleet=True)
    world.pace = {("r", "t1"): 0}
    published = world.publish(BASE)
    world.settle()
    relay = world.hosts["r"].machine
    for number in range(100):
        relay.receive("t0", Report(relay.view(NAME).newest.tag, f"n{number}"), 1 << 20)
    assert len(relay.datasets[NAME].upstream.reports.of) < 10
    world.pace = {}
    world.settle()
    assert published.has_arrived
