"""A cluster whose daemons are started and stopped one by one, as on separate machines."""

import json
import subprocess
from pathlib import Path
from urllib.parse import quote

from _sketchcast_coordinator.local.ports import free_port
from tests.integration.harness import ENV, PROGRAM, eventually, http, rest

COORDINATOR = "coordinator"


class Machines:
    """`names` are all the nodes that will ever run. A context manager that starts none of them."""

    def __init__(self, folder, topology, names):
        self.folder, self.names, self.processes, self.ports = Path(folder), names.split(), {}, {}
        for name in (*self.names, COORDINATOR):
            self.ports[name] = free_port(self.ports.values())
        self.urls = {name: f"http://127.0.0.1:{port}" for name, port in self.ports.items()}
        self.url = self.urls[COORDINATOR]
        (self.folder / "topology.json").write_text(json.dumps(topology))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop(*self.processes)

    def start(self, *names, options=(), env=ENV):
        for name in names:
            command = ["node"]
            if name == COORDINATOR:
                addresses = [f"--node={node}={self.urls[node]}" for node in self.names]
                command = ["coordinator", self.folder / "topology.json", *addresses]
            command += ["--data", self.folder / name, "--port", self.ports[name], *options]
            with (self.folder / f"{name}.log").open("a") as log:
                arguments = [*PROGRAM, *map(str, command)]
                self.processes[name] = subprocess.Popen(arguments, env=env, stderr=log)
        for name in names:
            eventually(lambda name=name: http(self.urls[name] + "/healthz"))

    def stop(self, *names):
        for process in [self.processes.pop(name) for name in names]:
            process.kill()
            process.wait()

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def status(self, node=COORDINATOR):
        return rest(self.urls[node] + "/v1/status")

    def when(self, condition):
        """The coordinator's status, once it meets the condition."""
        return eventually(lambda: condition(status := self.status()) and status)

    def offer(self, topology):
        rest(self.url + "/v1/topology", "PUT", json.dumps(topology).encode())

    def publish(self, name, content, query="", to=COORDINATOR):
        return rest(f"{self.urls[to]}/v1/files/{quote(name)}?{query}", "PUT", content)

    def holds(self, name, content, *nodes):
        copies = [self.folder / node / "files" / name for node in nodes]
        return all(copy.exists() and copy.read_bytes() == content for copy in copies)

    def metrics(self, node=COORDINATOR):
        lines = http(self.urls[node] + "/metrics")[2].decode().splitlines()
        pairs = (line.rpartition(" ") for line in lines if line.startswith("sketchcast_"))
        return {key.removeprefix("sketchcast_"): float(value) for key, _, value in pairs}
