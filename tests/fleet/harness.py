"""Real fleets for tests, driven through the installed command: on loopback, or in namespaces."""

import json
import os
import re
import shutil
import subprocess
from itertools import count
from pathlib import Path

import pytest

from _sketchcast_coordinator.local.ports import free_port
from tests.integration.harness import ENV, PROGRAM, eventually

PATH = f"{os.environ['PATH']}:/usr/sbin:/sbin"


def unavailable(reason):
    """Continuous integration has to run everything."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def home_environment(home):
    """That of a user who has set nothing up."""
    kept = {k: v for k, v in ENV.items() if not k.startswith(("SKETCHCAST_", "XDG_"))}
    return kept | {"HOME": str(home)}


class Machine:
    """Where commands run. This one is the test's own machine, at 127.0.0.1."""

    address, prefix = "127.0.0.1", ()

    def port(self):
        return free_port()


class Namespace(Machine):
    """A network namespace. It has no name, and ends with the process that holds it."""

    def __init__(self, within=()):
        # Without root, the first namespace comes with a user namespace, which the others share.
        is_root = os.geteuid() == 0
        user = [] if is_root or within else ["--user", "--map-root-user"]
        self._holder = subprocess.Popen(
            [*within, "unshare", *user, "--net", "sh", "-c", "echo; exec cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        if not self._holder.stdout.readline():
            self.close()
            raise PermissionError("unshare was refused")
        self.pid = self._holder.pid
        user = [] if is_root else ["--user", "--preserve-credentials"]
        self.prefix = ("nsenter", f"--target={self.pid}", *user, "--net")

    def port(self):
        return 8700

    def shell(self, script):
        return subprocess.run(
            [*self.prefix, "sh", "-ec", script],
            env={"PATH": PATH},
            check=True,
            stdout=subprocess.PIPE,
            text=True,
        ).stdout

    def drop(self, rule):
        """Silently drop the incoming packets that match an nftables rule."""
        hook = "'{ type filter hook input priority 0; }'"
        self.shell(
            f"nft add table ip wall; nft add chain ip wall inward {hook};"
            f" nft add rule ip wall inward {rule} drop"
        )

    def heal(self):
        self.shell("nft delete table ip wall")

    def move(self, address):
        self.shell(f"ip address flush dev eth0; ip address add {address}/24 dev eth0")
        self.address = address

    def received_bytes(self):
        (link,) = json.loads(self.shell("ip -json -stats link show eth0"))
        return link["stats64"]["rx"]["bytes"]

    def close(self):
        self._holder.communicate()


class Lan:
    """Machines on one bridge, which has a namespace of its own and no way out."""

    def __init__(self):
        tools = ("unshare", "nsenter", "ip", "tc", "nft", "curl")
        if missing := [tool for tool in tools if not shutil.which(tool, path=PATH)]:
            unavailable(f"network namespaces need {', '.join(missing)}")
        self._machines, self._numbers = [], count(1)
        try:
            self._machines.append(hub := Namespace())
            hub.shell("ip link add name hub type bridge; ip link set hub up; nft list ruleset")
        except (PermissionError, subprocess.CalledProcessError):
            self.close()
            unavailable("this user may not make network namespaces with bridges and firewalls")

    def machine(self):
        hub, number = self._machines[0], next(self._numbers)
        self._machines.append(machine := Namespace(hub.prefix))
        hub.shell(
            f"ip link add name port{number} type veth peer name eth0 netns {machine.pid};"
            f" ip link set port{number} master hub up"
        )
        machine.shell("ip link set lo up; ip link set eth0 up")
        machine.move(f"10.77.0.{number}")
        return machine

    def close(self):
        for machine in self._machines:
            machine.close()


class Daemon:
    """`serve` or `join`, with a home and a data folder of its own, and no token but its own."""

    def __init__(self, folder, machine, program=PROGRAM):
        self.folder, self.machine, self.program = folder, machine, program
        self.data, self.process = folder / "data", None
        folder.mkdir()
        self.env = home_environment(folder)

    def start(self, *arguments):
        self.arguments = arguments or self.arguments
        command = [*self.machine.prefix, *self.program, *self.arguments, "--data", self.data]
        with (self.folder / "out").open("w") as out, (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(
                list(map(str, command)), env=self.env, stdout=out, stderr=log
            )
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def run(self, *arguments, check=True, env=None):
        """Another command of the same user on the same machine."""
        command = list(map(str, [*self.machine.prefix, *PROGRAM, *arguments]))
        env = self.env | (env or {})
        done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=150)
        assert "Traceback" not in done.stderr, done.stderr
        assert not check or done.returncode == 0, done.stdout + done.stderr
        return done

    @property
    def log(self):
        return (self.folder / "log").read_text()

    @property
    def output(self):
        return (self.folder / "out").read_text()

    def refusal(self):
        """Wait for it to fail, and return its last line."""
        assert self.process.wait(90) == 1 and "Traceback" not in self.log, self.log
        return self.log.splitlines()[-1]

    def copy(self, name):
        path = self.data / "files" / name
        return path.read_bytes() if path.exists() else None


class Fleet:
    """A source and its replicas, as a context manager."""

    def __init__(self, folder, *options, lan=None, shows_logs=True):
        self.folder, self._options, self._lan = Path(folder), options, lan
        self._daemons, self._shows_logs = [], shows_logs

    def __enter__(self):
        self.source = self.daemon("source")
        host = ["--host", "0.0.0.0"] if self._lan else []
        self.source.start("serve", *host, "--port", self.source.machine.port(), *self._options)
        try:
            self.wait_for_source()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for daemon in self._daemons:
            daemon.kill()
            if daemon.process and self._shows_logs:  # pytest shows this if the test has failed
                print(f"--- {daemon.folder.name}\n{daemon.log[-3000:]}")

    def wait_for_source(self):
        source = self.source
        eventually(lambda: "sketchcast join" in source.output or source.process.poll() is not None)
        assert source.process.poll() is None, source.log
        self.url = re.search("ready: (.*)", source.output)[1]
        self.invite = re.search(r"sketchcast join (\S+)", source.output)[1]

    def daemon(self, label, machine=None, program=PROGRAM):
        machine = machine or (self._lan.machine() if self._lan else Machine())
        self._daemons.append(Daemon(self.folder / label, machine, program))
        return self._daemons[-1]

    def join(self, name, *options, relay=False, invite=None, label=None, **details):
        daemon = self.daemon(label or name, **details)
        if relay:
            options += ("--relay", f"{daemon.machine.address}:{daemon.machine.port()}")
        return daemon.start("join", invite or self.invite, "--name", name, *options)

    def new_invite(self, *options):
        return json.loads(self.source.run("invite", "--json", *options).stdout)["invite"]

    def nodes(self):
        return json.loads(self.source.run("status", "--json").stdout)["nodes"]

    def wait_until_linked(self, *names):
        """Until these nodes have all their links, and the source has heard so."""

        def linked():
            nodes = self.nodes()
            return all(n in nodes and nodes[n]["state"] == "ready" and self.tails(n) for n in names)

        def connected():
            assert not any("Traceback" in daemon.log for daemon in self._daemons if daemon.process)
            return all(f"{name} connected" in self.source.log for name in names)

        eventually(connected)
        eventually(linked)

    def tails(self, name):
        """The in-neighbours that a node was last told of."""
        return list(self._config(name).get("addresses", ()))

    def heads(self, name):
        return list(self._config(name).get("stripes", ()))

    def _config(self, name):
        return json.loads((self.folder / name / "data" / "node.json").read_text())["config"] or {}

    def put(self, name, content, query):
        """Publish with curl, which is cheaper than starting the command."""
        (path := self.folder / "published").write_bytes(content)
        token = (self.source.folder / ".config" / "sketchcast" / "token").read_text().strip()
        command = ["curl", "-fsS", "--noproxy", "*", "-H", "@-", "-T", path]
        command += ["--cacert", self.source.data / "fleet" / "authority.crt"]
        done = subprocess.run(
            [*self.source.machine.prefix, *command, f"{self.url}/v1/files/{name}?{query}"],
            input=f"Authorization: Bearer {token}".encode(),
            stdout=subprocess.PIPE,
            check=True,
        )
        return json.loads(done.stdout)

    def publish(self, name, content, *options, check=True):
        (path := self.folder / "published").write_bytes(content)
        done = self.source.run("publish", path, "--name", name, "--json", *options, check=check)
        return json.loads(done.stdout)
