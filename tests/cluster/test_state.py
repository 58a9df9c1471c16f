"""Stored state of every format opens in every later release. Never regenerate the fixtures."""

import json
import shutil
from pathlib import Path

import pytest

from _sketchcast_coordinator.service.choices import Choices
from _sketchcast_coordinator.service.cluster import Cluster
from _sketchcast_coordinator.service.seeding import TopologySeeder
from _sketchcast_coordinator.topology.reading import load_topology
from _sketchcast_node.planning.attempts import Attempts
from _sketchcast_node.store.folder import DataFolder

DATA = Path(__file__).parents[1] / "data"
NETWORK = "12396f5de18f534e"


@pytest.mark.parametrize("stored", ["v1/cluster", "v2/state"])
@pytest.mark.parametrize(("node", "role", "head"), [("s", "source", "r"), ("r", "relay", "t")])
def test_a_node_keeps_its_links_and_its_plan(tmp_path, stored, node, role, head):
    shutil.copy(DATA / stored / node / "node.json", tmp_path)
    before = json.loads((tmp_path / "node.json").read_text())
    folder = DataFolder(tmp_path)
    state, config = folder.state, folder.state.config
    assert (config.network, config.name, config.role) == (NETWORK, node, role)
    assert (state.era, state.inputs) == (before["era"], before["inputs"])
    assert Attempts(config.view, state.outcome).is_planned
    setup = config.setup(state.outcome.plan, state.era, None, cache_enabled=True)
    assert (setup.stripes, setup.caching) == ({head: 16}, role == "relay")
    folder.update()
    assert json.loads((tmp_path / "node.json").read_text())["format"] == 2


def test_the_coordinator_keeps_the_identity_and_what_it_saw(tmp_path):
    shutil.copytree(DATA / "v2/state/coordinator", tmp_path, dirs_exist_ok=True)
    topology = load_topology(str(DATA / "v1/cluster/network.yaml"))
    seeder = TopologySeeder(Choices(topology), tmp_path, dict, "paper", 7)
    assert seeder.config("s").network == NETWORK
    terminal = Cluster(seeder, tmp_path, None).status().nodes["t"]
    assert (terminal.last_seen, terminal.files[0].version) == (1797823997.2, 1)


def test_a_damaged_record_of_what_was_seen_does_not_stop_the_coordinator(tmp_path, caplog):
    (tmp_path / "seen.json").write_text('{"format": 1, "nodes": 3}')
    seeder = TopologySeeder(Choices(load_topology("cdn")), tmp_path, dict, "proximal", 0)
    assert Cluster(seeder, tmp_path, None).status().nodes["t1"].last_seen is None
    assert "seen.json is damaged" in caplog.text
