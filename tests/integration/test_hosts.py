"""Daemons started one by one, as on plain hosts."""

import json
from contextlib import ExitStack

import pytest
import trustme

from _sketchcast_coordinator.local.ports import free_port
from tests.integration.harness import ENV, eventually, run
from tests.integration.networks import network
from tests.web.hosts import daemon

pytestmark = pytest.mark.slow


def test_tls_for_peers_and_rest(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        tmp_path / "c.pem"
    )
    (tmp_path / "net.json").write_text(json.dumps(network("s>t", "t")))
    (tmp_path / "file").write_bytes(content := b"secret" * 2_000_000)
    env = ENV | {
        "SKETCHCAST_TLS_CA": tmp_path / "ca.pem",
        "SKETCHCAST_TLS_CERT": tmp_path / "c.pem",
    }
    ports = {}
    for name in "stc":
        ports[name] = free_port(ports.values())
    urls = {name: f"https://127.0.0.1:{port}" for name, port in ports.items()}
    commands = {
        "s": ["node"],
        "t": ["node", "--name=t"],
        "c": ["coordinator", tmp_path / "net.json", *(f"--node={n}={urls[n]}" for n in "st")],
    }
    with ExitStack() as stack:
        for name, command in commands.items():
            own = {"SKETCHCAST_DATA": tmp_path / name, "SKETCHCAST_PORT": str(ports[name])}
            stack.enter_context(daemon(tmp_path / f"{name}.log", env | own, *command))
        eventually(lambda: "nodes are ready" in (tmp_path / "c.log").read_text())
        run("publish", tmp_path / "file", "--url", urls["c"], env=env)
        assert (tmp_path / "t" / "files" / "file").read_bytes() == content
        assert "SKETCHCAST_TLS_CA" in run("status", "--url", urls["c"], check=False).stderr
        alone = json.loads(run("status", "--url", urls["t"], "--json", env=env).stdout)
        assert alone["nodes"]["t"]["delta"] == 1
    assert "without TLS" not in (tmp_path / "t.log").read_text()


def test_listening_beyond_loopback_without_tls_warns(tmp_path):
    log = tmp_path / "log"
    with daemon(log, ENV, "node", "--data", tmp_path / "n", "--host=0.0.0.0", "--port=0") as node:
        eventually(lambda: "beyond loopback without TLS" in log.read_text())
        node.terminate()
        assert node.wait(30) in (0, -15)


def test_a_daemon_needs_a_token_and_a_folder_that_it_can_read(tmp_path):
    def refusal(env=ENV):
        done = run("node", "--data", tmp_path, "--port=0", env=env, check=False)
        assert done.returncode
        return done.stderr

    assert "no token" in refusal(ENV | {"SKETCHCAST_TOKEN": "", "XDG_CONFIG_HOME": str(tmp_path)})
    (tmp_path / "node.json").write_text('{"format": 99}')
    assert "has format 99" in refusal()
    (tmp_path / "node.json").write_text('{"form')
    assert "node.json is damaged" in refusal()
