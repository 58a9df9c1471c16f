"""Real clusters for tests, driven only through the installed command and REST."""

import json
import os
import random
import select
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from _sketchcast_coordinator.local.ports import free_port

TOKEN = "token-for-tests"
PROGRAM = [sys.executable, "-P", "-m", "sketchcast"]
ENV = {k: v for k, v in os.environ.items() if not k.startswith("SKETCHCAST_")}
ENV |= {"SKETCHCAST_TOKEN": TOKEN, "no_proxy": "*"}
_OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def run(*arguments, check=True, env=ENV, timeout=120):
    """Run one sketchcast command."""
    done = subprocess.run(
        [*PROGRAM, *map(str, arguments)], env=env, capture_output=True, text=True, timeout=timeout
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert not check or done.returncode == 0, done.stderr
    return done


def http(url, method="GET", body=None, headers=None, token=TOKEN, timeout=120):
    """Returns the status, the headers and the body, whatever the status."""
    headers = ({"Authorization": f"Bearer {token}"} if token else {}) | (headers or {})
    try:
        response = _OPENER.open(
            urllib.request.Request(url, body, headers, method=method), timeout=timeout
        )
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return response.status, response.headers, response.read()


def rest(url, method="GET", body=None):
    status, _, answer = http(url, method, body)
    assert status == 200, answer
    return json.loads(answer)


def eventually(condition, seconds=60):
    """Wait for something true, and return it. A daemon that does not answer counts as not yet."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(OSError):
            if value := condition():
                return value
        time.sleep(0.1)
    raise AssertionError(f"still false after {seconds} s")


def rewrite_pages(content, count, seed=0):
    """The content with this many of its 4 KiB pages rewritten."""
    rng, new = random.Random(seed), bytearray(content)
    for page in rng.sample(range(len(content) // 4096), count):
        new[page * 4096 : (page + 1) * 4096] = rng.randbytes(4096)
    return bytes(new)


def by_link(published):
    return {(link["from"], link["to"]): link for link in published["links"]}


class Cluster:
    """`sketchcast up`, as a context manager. `topology` is a built-in name, a path, or a dict."""

    def __init__(self, topology, folder, *options):
        self.data, self.port = Path(folder, "data"), free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        if isinstance(topology, dict):
            Path(folder, "topology.json").write_text(json.dumps(topology))
            topology = Path(folder, "topology.json")
        self._arguments = ["up", topology, "--data", self.data, "--port", self.port, *options]

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self, seconds=150):
        self.process = subprocess.Popen(
            [*PROGRAM, *map(str, self._arguments)],
            env=ENV,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        try:
            assert select.select([self.process.stdout], [], [], seconds)[0], "not ready in time"
            assert self.process.stdout.readline() == f"ready: {self.url}\n"
            self.urls = {name: node["url"] for name, node in self.status()["nodes"].items()}
        except BaseException:
            self.stop()
            raise

    def stop(self):
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        self.process.stdout.close()

    def status(self, node=None):
        return rest(f"{self.urls[node] if node else self.url}/v1/status")

    def offer(self, topology):
        """Send the coordinator another topology, as a dict or as YAML."""
        text = topology if isinstance(topology, str) else json.dumps(topology)
        rest(f"{self.url}/v1/topology", "PUT", text.encode())

    def seed(self, topology):
        """The same, and wait until the nodes are ready. Returns the status."""
        self.offer(topology)
        status = eventually(lambda: (status := self.status())["ready"] and status)
        self.urls = {name: node["url"] for name, node in status["nodes"].items()}
        return status

    def publish(self, name, content, budget="auto", url=None):
        path = f"/v1/files/{quote(name, safe='')}?budget={quote(budget)}"
        return rest((url or self.url) + path, "PUT", content)

    def copy(self, node, name):
        return self.data / node / "files" / name

    def file_status(self, node, name):
        return next((file for file in self.status(node)["files"] if file["name"] == name), None)
