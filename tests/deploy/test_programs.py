"""The programs that run in the containers, here on loopback."""

import json
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from _sketchcast_coordinator.local.ports import free_port
from _sketchcast_coordinator.service.login import is_dashboard_key
from tests.deploy.networks import chain
from tests.integration.harness import ENV, eventually, http


@pytest.fixture
def start(tmp_path):
    processes = []
    shared = ENV | {"SKETCHCAST_TOKEN": "", "TMPDIR": str(tmp_path)}
    shared["SKETCHCAST_TOKEN_FILE"] = str(tmp_path / "token")

    def start(module, *arguments, **variables):
        program = [sys.executable, "-P", "-m", f"sketchcast._coordinator.deploy.{module}"]
        command, env = [*program, *arguments], shared | variables
        processes.append(subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate()


@pytest.mark.slow
def test_daemons_share_a_new_token_and_the_feeder_ends_each_version_on_the_link(tmp_path, start):
    ports = {name: free_port() for name in ("s", "t", "coordinator")}
    urls = {name: f"http://127.0.0.1:{port}" for name, port in ports.items()}
    places = {name: (f"--data={tmp_path / name}", f"--port={ports[name]}") for name in ports}
    text = json.dumps(chain("st"))
    coordinator = start(
        *("entry", "coordinator", *places["coordinator"]),
        *(f"--node={name}={urls[name]}" for name in "st"),
        TOPOLOGY=text[:30],
        TOPOLOGY_2=text[30:],
    )
    _, terminal = (start("entry", "node", *places[name]) for name in "st")
    feeder = start(
        *("feeder", f"--data={tmp_path}", "--mib=1", "--pause=0", f"--source={urls['s']}"),
        *(f"--coordinator={urls['coordinator']}", "--dashboard=http://127.0.0.1:1234"),
    )

    def next_outcome():
        outcome = ""
        while " dashboard: " not in (link := feeder.stdout.readline()):
            assert link
            outcome += link
        before, _, key = link.strip().partition("/#key=")
        assert before.endswith(" dashboard: http://127.0.0.1:1234")
        token = (tmp_path / "token").read_text().strip()
        assert is_dashboard_key(token, key)
        assert token not in outcome + link
        return outcome

    assert "waiting" in next_outcome()
    for version in (1, 2):
        outcome = next_outcome()
        for name in ("shop.db", "catalog.csv", "site"):
            assert f"{name} version {version} " in outcome
        coordinator.kill()
    assert (tmp_path / "pulse").exists()
    feeder.terminate()
    assert feeder.wait() == 0
    terminal.kill()
    terminal.wait()
    with closing(sqlite3.connect(tmp_path / "t/files/shop.db")) as replica:
        assert replica.execute("pragma integrity_check").fetchone() == ("ok",)
        assert replica.execute("select count(*) from item").fetchone() == (4096,)
    assert len((tmp_path / "t/files/catalog.csv").read_text().splitlines()) == 4097
    assert len(list((tmp_path / "t/files/site/receipts").iterdir())) == 50


def test_a_token_from_the_environment_replaces_the_one_in_the_file(tmp_path, start):
    (tmp_path / "token").write_text("older\n")
    port, nodes = free_port(), (f"--node={n}=http://127.0.0.1:{free_port()}" for n in "st")
    start(
        *("entry", "coordinator", f"--data={tmp_path}", f"--port={port}", *nodes),
        TOPOLOGY=json.dumps(chain("st")),
        SKETCHCAST_TOKEN="chosen",
    )
    url = f"http://127.0.0.1:{port}/v1/status"
    assert eventually(lambda: http(url, token="chosen"))[0] == 200
    assert http(url, token="older")[0] == 401
    assert (tmp_path / "token").read_text() == "chosen\n"
    assert (tmp_path / "token").stat().st_mode & 0o077 == 0
