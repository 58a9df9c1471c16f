"""Running Compose from a test."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.integration.harness import ENV, eventually, http

ROOT = Path(__file__).parents[2]
IMAGE = "sketchcast:local"
BASES = {
    "SKETCHCAST_BUILD_BASE": os.environ.get("SKETCHCAST_BUILD_BASE", "sketchcast-stand-in:build"),
    "SKETCHCAST_RUN_BASE": os.environ.get("SKETCHCAST_RUN_BASE", "sketchcast-stand-in:slim"),
}


def missing(reason):
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


def docker(*arguments, check=True):
    done = subprocess.run(["docker", *map(str, arguments)], capture_output=True, text=True)
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def require_docker():
    if not shutil.which("docker") or docker("info", check=False).returncode:
        missing("no Docker daemon answers")
    for base in BASES.values():
        if docker("image", "inspect", base, check=False).returncode:
            missing(f"the base image {base} is missing; run deploy/stand-in-bases")


def find_compose(version):
    """The command for Compose 1.29, or for 2 and later, anywhere on the PATH."""
    programs = (Path(folder, "docker-compose") for folder in os.get_exec_path())
    for command in (["docker", "compose"], *([str(p)] for p in programs if p.exists())):
        done = subprocess.run([*command, "version", "--short"], capture_output=True, text=True)
        if done.returncode == 0 and done.stdout.lstrip("v").startswith("1.") == (version == "1.29"):
            return command
    return missing(f"Compose {version} is not on the PATH; .ci/docker installs it")


class Stack:
    """A Compose project in the foreground, as a user starts it, with its log in a file."""

    def __init__(self, compose, folder, log, port, **variables):
        self.project = f"sketchcast-test-{os.getpid()}"
        self._command, self._folder = [*compose, "-p", self.project], folder
        self._env = (
            ENV | BASES | {"SKETCHCAST_TOKEN": "", "COMPOSE_HTTP_TIMEOUT": "300"} | variables
        )
        self._log, self.port, self.url = log, port, f"http://127.0.0.1:{port}"
        self._label = f"--filter=label=com.docker.compose.project={self.project}"
        self._up = None

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        if failure:
            print(self.log)
        self.down("-v")
        for kind in (["ps", "-a"], ["volume", "ls"], ["network", "ls"]):
            assert not docker(*kind, "-q", self._label).stdout

    def compose(self, *arguments):
        done = subprocess.run(
            [*self._command, *arguments],
            cwd=self._folder,
            env=self._env,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def up(self):
        """Start, and wait for the feeder's first delivery."""
        with self._log.open("w") as log:
            self._up = subprocess.Popen(
                [*self._command, "up", "--no-color"],
                cwd=self._folder,
                env=self._env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        eventually(lambda: "is at every terminal" in self.log or self._up.poll() is not None, 900)
        assert self._up.poll() is None
        self.token = self.compose("exec", "-T", "coordinator", "cat", "/token/token").strip()

    def down(self, *options):
        try:
            self.compose("down", *options)
        finally:
            if self._up:
                self._up.kill()
                self._up.wait()

    @property
    def log(self):
        return self._log.read_text()

    def containers(self):
        """What `docker inspect` says, by service."""
        found = json.loads(
            docker("inspect", *docker("ps", "-aq", self._label).stdout.split()).stdout
        )
        return {each["Config"]["Labels"]["com.docker.compose.service"]: each for each in found}

    def request(self, offset, path, method="GET", body=None):
        """Ask the daemon that is published `offset` ports after the coordinator."""
        url = f"http://127.0.0.1:{self.port + offset}{path}"
        status, _, answer = http(url, method, body, token=self.token)
        assert status == 200, answer
        return answer

    def status(self, offset=0):
        return json.loads(self.request(offset, "/v1/status"))
