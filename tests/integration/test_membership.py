"""Delivery goes on while machines are off, join and leave, and while the nodes plan."""

import json
import random
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks.sockets import growth, socket_counts
from tests.integration.harness import Cluster, by_link, eventually, rest, rewrite_pages, run
from tests.integration.machines import COORDINATOR, Machines
from tests.integration.networks import DIAMOND, FORK, network

pytestmark = pytest.mark.slow

BASE = random.Random(0).randbytes(2 << 20)


def check(machines, node=COORDINATOR):
    done = run("status", "--check", "--url", machines.urls[node], check=False)
    return done.returncode, done.stdout


def test_a_first_start_and_a_new_member_while_a_replica_is_off(tmp_path):
    wider = network("s>r r>t1 r>t2 r>t3", "t1 t2 t3")
    with Machines(tmp_path, FORK, "s r t1 t2 t3") as machines:
        machines.start("s", "r", "t1", COORDINATOR)
        machines.when(lambda status: status["nodes"]["t1"]["state"] != "unreachable")
        eventually(lambda: all(link["connected"] for link in machines.status("t1")["links"]))
        machines.publish("file", BASE, "wait=connected")
        eventually(lambda: machines.holds("file", BASE, "t1"))
        status = machines.when(lambda status: status["plan"])
        assert status["plan"]["without"] == ["t2"] and not status["ready"]
        assert (status["nodes"]["t2"]["behind"], status["nodes"]["t2"]["last_seen"]) == (
            {"file": 1},
            None,
        )

        machines.start("t3")
        machines.offer(wider)
        eventually(lambda: machines.holds("file", BASE, "t3"))
        published = machines.publish("file", new := rewrite_pages(BASE, 2), "wait=connected")
        assert published["terminals"] == {"t1": "stored", "t2": "offline", "t3": "stored"}
        code, said = check(machines)
        assert code == 1 and "t2 lacks file (2 versions)" in said
        assert "t1" not in said and "t3" not in said
        metrics = machines.metrics()
        assert (
            metrics['node_behind_seconds{node="t2"}']
            > 0
            == metrics['node_behind_seconds{node="t1"}']
        )

        machines.start("t2")
        status = machines.when(lambda status: status["ready"] and status["current"])
        assert machines.holds("file", new, "t1", "t2", "t3") and check(machines)[0] == 0
        sums = [n for key, n in machines.metrics().items() if key.startswith("saved_bytes")]
        assert 1.9 * len(BASE) < sum(sums) < 2 * len(BASE)  # t2 got it whole
        (tmp_path / "wider.json").write_text(json.dumps(wider))
        alone = json.loads(run("plan", tmp_path / "wider.json", "--json").stdout)
        assert status["plan"]["cost"] == pytest.approx(alone["cost"], rel=1e-9)
        assert not any("lost the link" in machines.log(node) for node in machines.names)


def test_what_a_replica_last_held_outlives_it_and_the_coordinator(tmp_path):
    with Machines(tmp_path, network("s>t", "t"), "s t") as machines:
        machines.start("t", options=["--run", "echo no room >&2; exit 3"])
        machines.start("s", COORDINATOR)
        machines.publish("file", BASE)
        node = machines.when(lambda status: status["nodes"]["t"]["last_error"])["nodes"]["t"]
        assert (
            node["last_error"] == f"file: {node['files'][0]['error']}" and "3" in node["last_error"]
        )
        assert node["files"][0]["error"] in run("status", "--url", machines.url).stdout
        assert machines.metrics()['node_failing_files{node="t"}'] == 1

        machines.stop("t")
        seen = tmp_path / COORDINATOR / "seen.json"
        eventually(lambda: json.loads(seen.read_text())["nodes"]["t"]["files"])
        machines.stop(COORDINATOR)
        machines.publish("file", b"second", "wait=none", to="s")
        assert check(machines, "s") == (1, "t lacks version 2 of file\n")
        machines.start(COORDINATOR)
        after = machines.when(lambda status: status["nodes"]["t"]["behind"])["nodes"]["t"]
        assert (after["behind"], after["files"][0]["version"]) == ({"file": 1}, 1)
        assert after["last_error"] == node["last_error"]
        assert node["last_seen"] <= after["last_seen"] < time.time()

        machines.start("t")
        machines.when(lambda status: status["current"])
        machines.stop("s")
        code, said = check(machines)
        assert code == 1 and "source does not answer" in said


def test_a_terminal_that_the_coordinator_cannot_reach_is_known_from_the_source(tmp_path):
    with Machines(tmp_path, network("s>t", "t"), "s t") as machines:
        machines.start("s", "t", COORDINATOR)
        machines.when(lambda status: status["ready"])
        machines.stop(COORDINATOR)
        machines.urls["t"] = machines.urls["t"].replace("127.0.0.1", "127.0.0.2")
        machines.start(COORDINATOR)
        machines.when(lambda status: status["nodes"]["s"]["state"] == "ready")
        machines.publish("file", b"news")
        status = machines.status()
        assert status["current"] and status["nodes"]["t"]["state"] == "unreachable"
        assert status["nodes"]["t"]["files"][0]["version"] == 1


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(DIAMOND, tmp_path_factory.mktemp("up")) as cluster:
        yield cluster


def received(cluster, node):
    return sum(link["received"] for link in cluster.status(node)["links"] if link["to"] == node)


PACED = DIAMOND | {"unit": "25 kB/s"}
CHANGES = {
    "another plan": PACED | {"rate": 2},
    "a relay goes": PACED | network("s>a:20 a>t1 a>t2:20", "t1 t2", rate=8),
    "a relay becomes a terminal": PACED | {"terminals": ["t1", "t2", "a"]},
    "a terminal comes": PACED | network("s>a:20 s>b a>t1 b>t1 a>t2:20 t1>t3:20", "t1 t2 t3"),
    "another scheme": PACED | {"scheme": "paper", "caches": ["a", "t1"]},
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_publish_outlasts_a_change_in_mid_transfer(cluster, change):
    pids = {name: node["pid"] for name, node in cluster.seed(PACED)["nodes"].items()}
    before = received(cluster, "t1")
    with ThreadPoolExecutor(1) as pool:
        publishing = pool.submit(cluster.publish, change, BASE)
        eventually(lambda: received(cluster, "t1") > before + 200_000)
        assert not cluster.copy("t1", change).exists()
        cluster.offer(CHANGES[change])
        terminals = CHANGES[change]["terminals"]
        assert publishing.result()["terminals"] == dict.fromkeys(terminals, "stored")
    assert all(cluster.copy(node, change).read_bytes() == BASE for node in terminals)
    status = eventually(lambda: (status := cluster.status())["ready"] and status)
    assert all(pids.get(name, node["pid"]) == node["pid"] for name, node in status["nodes"].items())
    for node in status["nodes"].keys() - pids.keys():
        shutil.rmtree(cluster.data / node / "files")
    rest(f"{cluster.url}/v1/files/{change.replace(' ', '%20')}", "DELETE")
    assert cluster.status()["files"] == []


def test_only_the_links_that_change_are_disturbed(cluster):
    def losses():
        logs = {
            n: (cluster.data / n / "daemon.log").read_text() for n in ("s", "a", "b", "t1", "t2")
        }
        return {node: log.count("lost the link") for node, log in logs.items()}

    cluster.seed(DIAMOND)
    before = losses()
    cluster.seed(network("s>a:20 s>b:7 a>t1 b>t2 a>t2:20", "t1 t2", scheme="paper", unit="1 GB/s"))
    assert {node for node, count in losses().items() if count > before[node]} == {"b", "t1"}


def test_a_terminal_uses_its_copy_although_a_spare_link_makes_its_delta_0(cluster):
    backup = network("s>t1:1000 s>t2:1000 t1>t2:10", "t1 t2")
    node = cluster.seed(backup)["nodes"]["t2"]
    assert (node["delta"], node["caching"]) == (0, True)

    def cost_of_an_update(seed):
        links = by_link(cluster.publish("spare", rewrite_pages(BASE, 1, seed)))
        return sum(link["bytes"] for (_, head), link in links.items() if head == "t2")

    cluster.publish("spare", BASE)
    assert cost_of_an_update(1) < len(BASE) / 20
    rest(cluster.urls["t2"] + "/v1/cache", "PUT", b'{"enabled": false}')
    assert cost_of_an_update(2) > len(BASE)
    rest(cluster.urls["t2"] + "/v1/cache", "PUT", b'{"enabled": true}')
    assert not cluster.seed(backup | {"scheme": "paper"})["nodes"]["t2"]["caching"]


@pytest.mark.skipif(not shutil.which("ss"), reason="needs ss")
def test_status_is_fresh_and_costs_a_terminal_next_to_nothing(cluster):
    pid = cluster.seed(DIAMOND)["nodes"]["t2"]["pid"]
    port = cluster.urls["t2"].rpartition(":")[2]

    def control_bytes_of(action):
        before = socket_counts(pid)
        action()
        grown = growth(before, socket_counts(pid))
        return sum(count for (local, _), count in grown.items() if local.endswith(f":{port}"))

    def publish():
        for number in range(5):
            version = cluster.publish("fresh", b"%d" % number)["version"]
            status = cluster.status()
            files = [f for t in ("t1", "t2") for f in status["nodes"][t]["files"]]
            assert [f["version"] for f in files if f["name"] == "fresh"] == [version] * 2
            assert status["current"]

    eventually(lambda: cluster.status()["current"])
    publish()
    assert 0 < control_bytes_of(publish) < 5 * 400
    assert control_bytes_of(lambda: [cluster.status() for _ in range(20)]) < 100
