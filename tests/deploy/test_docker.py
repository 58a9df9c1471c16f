"""Real images and containers. They need the ports 8700 to 8712, and replace sketchcast:local."""

import hashlib
import json
import random
import re
import sqlite3
from contextlib import closing

import pytest
import yaml

from _sketchcast_coordinator.local.ports import free_port
from tests.deploy.networks import ODD_NAMES, chain, dense, expand, generate, save
from tests.deploy.stack import BASES, IMAGE, ROOT, Stack, docker, find_compose, require_docker
from tests.integration.harness import ENV, TOKEN, eventually, http, rewrite_pages, run

pytestmark = [pytest.mark.docker, pytest.mark.timeout(1500)]

VERSIONS = ("2", "1.29")
T1, T2 = 8, 9  # the terminals' places among the ports of cdn


@pytest.fixture(scope="module", autouse=True)
def _docker():
    require_docker()
    yield
    docker("image", "rm", IMAGE, check=False)


def replicas(stack, name):
    """The digest of each terminal's copy, as its own container reads it."""
    return {
        stack.compose("exec", "-T", node, "sha256sum", f"/data/files/{name}").split()[0]
        for node in ("node-t1", "node-t2")
    }


def link_at_the_end(stack):
    return re.search(rf"dashboard: {stack.url}/#key=(\S+)\n\Z", stack.log)


def all_healthy(stack):
    return all(c["State"]["Health"]["Status"] == "healthy" for c in stack.containers().values())


@pytest.mark.parametrize("version", VERSIONS)
def test_the_testbed_from_build_to_teardown(tmp_path, version):
    docker("image", "rm", "--no-prune", IMAGE, check=False)
    with Stack(find_compose(version), ROOT, tmp_path / "log", 8700) as stack:
        stack.up()
        assert len(re.findall(rf"(Successfully tagged|naming to) \S*{IMAGE}", stack.log)) == 1
        assert "pulling" not in stack.log.lower()

        # The log ends on a link that works, and does so again after the next version.
        for number in (1, 2):
            eventually(lambda n=number: f"shop.db version {n} (" in stack.log)
            key = eventually(lambda: link_at_the_end(stack))[1]
        assert b"<html" in http(stack.url, token=None)[2]
        assert http(f"{stack.url}/dashboard/state", token=key)[0] == 200
        assert http(f"{stack.url}/v1/status", token=None)[0] == 401
        assert len(stack.token) == 48 and stack.token not in stack.log

        eventually(lambda: all_healthy(stack))
        containers = stack.containers()
        assert len(containers) == 11
        assert len({n for c in containers.values() for n in c["NetworkSettings"]["Networks"]}) == 1
        assert not any(container["RestartCount"] for container in containers.values())
        assert stack.compose("exec", "-T", "node-s", "id", "-u").strip() == "10001"
        assert [stack.status(i)["name"] for i in range(1, 10)] == [*"s123456", "t1", "t2"]

        stack.compose("stop", "feeder")
        assert stack.containers()["feeder"]["State"]["ExitCode"] == 0
        eventually(lambda: len(replicas(stack, "shop.db")) == 1)
        (tmp_path / "shop.db").write_bytes(stack.request(T1, "/v1/files/shop.db"))
        with closing(sqlite3.connect(tmp_path / "shop.db")) as replica:
            assert replica.execute("pragma integrity_check").fetchone() == ("ok",)

        # A file from the host, and an update that a stopped terminal misses.
        path, env = tmp_path / "disk.img", ENV | {"SKETCHCAST_TOKEN": stack.token}
        first = random.Random(0).randbytes(8 << 20)
        second = rewrite_pages(first, 10)
        path.write_bytes(first)
        run("publish", path, env=env)
        assert replicas(stack, path.name) == {hashlib.sha256(first).hexdigest()}
        stack.compose("stop", "node-t2")
        assert stack.containers()["node-t2"]["State"]["ExitCode"] == 0
        path.write_bytes(second)
        failed = run("publish", path, "--timeout", 5, env=env, check=False)
        assert failed.returncode and "t2" in failed.stderr
        assert stack.request(T1, "/v1/files/disk.img") == second
        stack.compose("start", "node-t2")
        eventually(lambda: replicas(stack, path.name) == {hashlib.sha256(second).hexdigest()})
        assert sum(link["received"] for link in stack.status(T2)["links"]) < len(second) / 4

        # A daemon that dies is started again.
        pid = stack.status(6)["pid"]
        kill = ["bash", "-c", f"kill -9 {pid}"]
        docker("exec", "-d", containers["node-5"]["Id"], *kill)
        eventually(lambda: stack.containers()["node-5"]["RestartCount"] == 1)
        eventually(lambda: stack.status()["ready"])

        # Without -v, the token and the files outlive the containers.
        token = stack.token
        stack.down()
        stack.up()
        assert stack.token == token
        assert stack.request(T2, "/v1/files/disk.img") == second
        assert "shop.db version 1 " not in stack.log


@pytest.mark.parametrize("version", VERSIONS)
def test_sixty_links_and_odd_names_outside_the_checkout(tmp_path, version):
    topology = dense(ODD_NAMES, 60)
    assert len(topology["links"]) == 60
    generate("compose", save(topology, tmp_path), "-o", tmp_path / "docker-compose.yml")
    (tmp_path / "topology.json").unlink()
    docker("image", "rm", "--no-prune", IMAGE, check=False)
    variables = {"SKETCHCAST_SOURCE": str(ROOT), "SKETCHCAST_TOKEN": "my $own token"}
    with Stack(find_compose(version), tmp_path, tmp_path / "log", 8700, **variables) as stack:
        stack.up()
        assert stack.token == "my $own token"
        status = eventually(lambda: (status := stack.status())["ready"] and status)
        assert status["name"] == topology["name"]
        assert len(status["plan"]["links"]) == 60
        assert tuple(stack.status(i)["name"] for i in range(1, 13)) == ODD_NAMES
        content = random.Random(1).randbytes(1 << 20)
        stack.request(0, "/v1/files/f", "PUT", content)
        assert stack.request(11, "/v1/files/f") == stack.request(12, "/v1/files/f") == content


def test_the_kubernetes_pods_deliver_when_docker_runs_them(tmp_path):
    """No cluster: each pod's arguments, variables, mounts, user and address, under Compose."""
    bases = (f"--build-arg={k.removeprefix('SKETCHCAST_')}={v}" for k, v in BASES.items())
    docker("build", "-f", ROOT / "deploy/Dockerfile", "-t", IMAGE, *bases, ROOT)
    documents = list(
        yaml.safe_load_all(generate("kubernetes", save(chain(ODD_NAMES[4:7]), tmp_path)))
    )
    [config_map] = (d["data"] for d in documents if d["kind"] == "ConfigMap")
    for folder, files in (("topology", config_map), ("token", {"token": TOKEN})):
        (tmp_path / folder).mkdir()
        (tmp_path / folder).chmod(0o755)
        for name, text in files.items():
            (tmp_path / folder / name).write_text(text)
            (tmp_path / folder / name).chmod(0o644)
    services = {
        d["metadata"]["name"]: as_service(d) for d in documents if d["kind"] == "StatefulSet"
    }
    port = free_port()
    services["sketchcast-coordinator"]["ports"] = [f"127.0.0.1:{port}:8700"]
    (tmp_path / "docker-compose.yml").write_text(json.dumps({"services": services}))
    (tmp_path / "log").touch()
    with Stack(find_compose("2"), tmp_path, tmp_path / "log", port) as stack:
        stack.compose("up", "-d")
        stack.token = TOKEN
        eventually(lambda: stack.status()["ready"], 120)
        stack.request(0, "/v1/files/f", "PUT", b"through the pods")
        terminal = list(services)[-1]
        assert stack.compose("exec", "-T", terminal, "cat", "/data/files/f") == "through the pods"


def as_service(stateful_set):
    spec = stateful_set["spec"]
    pod = spec["template"]["spec"]
    [container] = pod["containers"]
    address = f"{stateful_set['metadata']['name']}-0.{spec['serviceName']}"
    return {
        "image": container["image"],
        "command": [expand(argument).replace("$", "$$") for argument in container["args"]],
        "environment": {each["name"]: each["value"] for each in container["env"]},
        "user": "{runAsUser}:{runAsGroup}".format(**pod["securityContext"]),
        "read_only": container["securityContext"]["readOnlyRootFilesystem"],
        "cap_drop": container["securityContext"]["capabilities"]["drop"],
        "volumes": [
            f"./{m['name']}:{m['mountPath']}:ro" if m.get("readOnly") else m["mountPath"]
            for m in container["volumeMounts"]
        ],
        "networks": {"default": {"aliases": [address]}},
    }
