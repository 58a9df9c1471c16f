"""Daemons that are not root, under unusual umasks, with `--into` and `--run`."""

import json
import os
import random
import subprocess
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from _sketchcast_coordinator.local.ports import free_port
from tests.integration.harness import ENV, PROGRAM, eventually, rest, rewrite_pages, run
from tests.integration.networks import network
from tests.store.attributes import mode_of

pytestmark = pytest.mark.slow

BASE = random.Random(0).randbytes(9 << 20)
# For root: a user without any capability, who owns what root owns.
AS_USER = ["unshare", "--map-user=1000", "--map-group=1000"] if os.geteuid() == 0 else []
COMMAND = 'echo "$(id -u) $SKETCHCAST_PATH $SKETCHCAST_VERSION" >> runs; [ ! -e fail ]'


class Hosts:
    """s → r → a, b. Terminal a has umask 077, and delivers into another file system."""

    def __init__(self, folder, into):
        self.folder, self.into, self.processes, ports = folder, into, {}, {}
        topology = network("s>r r>a r>b", "a b")
        (folder / "net.json").write_text(json.dumps(topology))
        for name in "srabc":
            ports[name] = free_port(ports.values())
        urls = {name: f"http://127.0.0.1:{port}" for name, port in ports.items()}
        self.url, self._ports = urls.pop("c"), ports
        self._commands = {name: ["node"] for name in urls} | {
            "a": ["node", "--into", into, "--run", COMMAND],
            "c": ["coordinator", "net.json", *(f"--node={n}={url}" for n, url in urls.items())],
        }

    def start(self, name):
        arguments = [*self._commands[name], "--data", name, "--port", self._ports[name]]
        with (self.folder / f"{name}.log").open("a") as log:
            self.processes[name] = subprocess.Popen(
                [*AS_USER, *PROGRAM, *map(str, arguments)],
                cwd=self.folder,
                env=ENV,
                stderr=log,
                umask=0o077 if name == "a" else 0o002,
            )

    def kill(self, name):
        self.processes[name].kill()
        self.processes[name].wait()

    def publish(self, name, content, mode):
        (path := self.folder / name).unlink(missing_ok=True)
        path.write_bytes(content)
        path.chmod(mode)
        run("publish", path, "--url", self.url)
        assert all(copy.read_bytes() == content for copy in self.copies(name))

    def copies(self, name):
        return self.folder / "s/files" / name, self.into / name, self.folder / "b/files" / name

    def runs(self, name):
        lines = (line.split() for line in (self.folder / "runs").read_text().splitlines())
        return [(uid, int(n)) for uid, path, n in lines if path == str(self.into / name)]


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    if subprocess.run([*AS_USER, "true"], capture_output=True).returncode:
        pytest.skip("no user namespaces here")
    with ExitStack() as stack:
        into = Path(stack.enter_context(TemporaryDirectory(dir="/dev/shm")), "made", "here")
        hosts = Hosts(tmp_path_factory.mktemp("hosts"), into)
        for name in "srabc":
            hosts.start(name)
            stack.callback(hosts.kill, name)
        eventually(lambda: "nodes are ready" in (hosts.folder / "c.log").read_text(), 150)
        yield hosts


def test_modes_follow_the_umask_and_survive_a_repair(hosts):
    hosts.publish("tool", BASE[:50_000], 0o777)
    hosts.publish("secret", BASE[:50_000], 0o600)
    assert [mode_of(copy) for copy in hosts.copies("tool")] == [0o775, 0o700, 0o775]
    assert [mode_of(copy) for copy in hosts.copies("secret")] == [0o600] * 3

    _, a, b = hosts.copies("tool")
    a.unlink()
    b.write_bytes(b"edited")
    b.chmod(0o640)
    eventually(lambda: a.read_bytes() == b.read_bytes() == BASE[:50_000])
    assert (mode_of(a), mode_of(b)) == (0o700, 0o640)


def test_read_only_copies_are_patched_in_turn(hosts):
    content, inodes = BASE, []
    with ExitStack() as pins:  # so that no inode's number is used again. No lease sees them.
        for seed in range(6):
            hosts.publish("image", content := rewrite_pages(content, 3, seed), 0o444)
            fds = [os.open(copy, os.O_PATH) for copy in hosts.copies("image")]
            inodes.append([os.fstat(fd).st_ino for fd in fds])
            for fd in fds:
                pins.callback(os.close, fd)
    assert inodes[2:] == inodes[:-2]
    assert [mode_of(copy) for copy in hosts.copies("image")] == [0o444, 0o400, 0o444]
    run("remove", "image", "--url", hosts.url)
    assert not [
        path for top in (hosts.into, hosts.folder / "b/work") for path in top.rglob("image")
    ]


def test_a_failed_command_shows_in_status_and_runs_again_after_a_crash(hosts):
    def status():
        return run("status", "--url", hosts.url).stdout

    def files():
        return rest(f"{hosts.url}/v1/status")["nodes"]["a"]["files"]

    hosts.publish("site", b"one", 0o644)
    eventually(lambda: hosts.runs("site"))
    eventually(lambda: (hosts.folder / "a/ran/site").exists())
    (hosts.folder / "fail").touch()
    hosts.publish("site", b"two", 0o644)
    eventually(lambda: "exited with status 1 for version 2" in status())
    hosts.kill("a")
    (hosts.folder / "fail").unlink()
    hosts.start("a")
    eventually(lambda: len(hosts.runs("site")) == 3)
    eventually(lambda: [f["error"] for f in files() if f["name"] == "site"] == [None])
    uid = str(os.geteuid() or 1000)
    assert hosts.runs("site") == [(uid, 1), (uid, 2), (uid, 2)]


def test_a_name_changes_between_file_and_read_only_folder_and_is_removed(hosts):
    (tree := hosts.folder / "tree").mkdir()
    (tree / "member").write_text("inside")
    tree.chmod(0o555)
    for _ in range(2):
        hosts.publish("thing", b"a file", 0o644)
        run("publish", tree, "--name", "thing", "--url", hosts.url)
        assert all((copy / "member").read_text() == "inside" for copy in hosts.copies("thing"))
    run("remove", "thing", "--url", hosts.url)
    assert not any(copy.exists() for copy in hosts.copies("thing"))
    hidden = [path.name for path in hosts.into.iterdir() if path.name.startswith(".")]
    assert hidden == [".sketchcast"]
