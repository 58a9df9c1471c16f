"""Data folders of format version 1 open in every later release. Never regenerate them."""

import shutil
from pathlib import Path

from blake3 import blake3

from _sketchcast_coordinator.service.choices import Choices
from _sketchcast_coordinator.topology.reading import load_topology
from tests.integration.harness import Cluster, eventually, rewrite_pages

STORED = Path(__file__).parent.parent / "data" / "v1" / "cluster"


def test_nodes_go_on_from_their_stored_folders(tmp_path):
    content = (STORED / "t" / "files" / "report.bin").read_bytes()
    shutil.copytree(STORED, tmp_path / "data")
    topology = tmp_path / "network.yaml"
    topology.write_text((STORED / "network.yaml").read_text() + "rounds: 50\n")
    with Cluster(topology, tmp_path) as cluster:
        for node in "srt":
            eventually(lambda n=node: cluster.file_status(n, "report.bin")["state"] == "current")
            file = cluster.file_status(node, "report.bin")
            assert (file["version"], file["digest"]) == (2, blake3(content).hexdigest())
            assert all(link["received"] < 20_000 for link in cluster.status(node)["links"])
        published = cluster.publish("report.bin", new := rewrite_pages(content, 1, seed=5))
        assert published["version"] == 3
        assert {link["form"] for link in published["links"]} == {"sketch"}
        assert cluster.copy("t", "report.bin").read_bytes() == new
        cluster.copy("t", "report.bin").unlink()  # so that the relay's stored stripes are served
        eventually(lambda: cluster.copy("t", "report.bin").read_bytes() == new)
        assert "digest check" not in (cluster.data / "t" / "daemon.log").read_text()


def test_the_coordinator_keeps_a_seeded_topology_until_it_is_given_another(tmp_path):
    shutil.copytree(STORED / "coordinator", tmp_path, dirs_exist_ok=True)
    given = load_topology(str(STORED / "network.yaml"))
    assert (given.rounds, Choices.load(tmp_path, given).topology.rounds) == (100, 50)
    assert Choices.load(tmp_path, load_topology("cdn")).topology == load_topology("cdn")
