"""A source `s`, a terminal `t` and a coordinator `c`, started one by one as on plain hosts."""

import json
import socket
import subprocess
from contextlib import ExitStack, contextmanager
from http.client import HTTPResponse

from _sketchcast_coordinator.local.ports import free_port
from tests.integration.harness import ENV, PROGRAM, TOKEN, eventually, rest
from tests.integration.networks import network
from tests.web.proxy import Proxy


@contextmanager
def daemon(log, env, *arguments, program=PROGRAM):
    with log.open("w") as file:
        process = subprocess.Popen([*program, *map(str, arguments)], env=env, stderr=file)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


class Hosts(ExitStack):
    """The others reach the source through `proxy`."""

    def __init__(self, folder, *, program=PROGRAM, env=ENV):
        super().__init__()
        self.folder, self._program, self._env = folder, program, env

    def __enter__(self):
        ports = {}
        for name in "stc":
            ports[name] = free_port(ports.values())
        self.urls = {name: f"http://127.0.0.1:{port}" for name, port in ports.items()}
        (topology := self.folder / "net.json").write_text(json.dumps(network("s>t", "t")))
        try:
            self.proxy = self.enter_context(Proxy(self.urls["s"]))
            nodes = f"--node=s={self.proxy.url}", f"--node=t={self.urls['t']}"
            self.processes = {}
            for name, port in ports.items():
                command = ("coordinator", topology, *nodes) if name == "c" else ("node",)
                command += "--data", self.folder / name, "--port", port
                log = self.folder / f"{name}.log"
                started = daemon(log, self._env, *command, program=self._program)
                self.processes[name] = self.enter_context(started)
            eventually(lambda: rest(self.urls["c"] + "/v1/status")["ready"])
        except BaseException:
            self.close()
            raise
        return self

    def copy(self, node, name):
        return self.folder / node / "files" / name

    def names(self):
        return {file["name"] for file in rest(self.urls["s"] + "/v1/files")["files"]}


def connect(url):
    return socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2])), timeout=60)


def head(target, *headers, method="PUT", token=TOKEN):
    lines = f"{method} {target} HTTP/1.1", "Host: x", f"Authorization: Bearer {token}", *headers
    return "\r\n".join((*lines, "", "")).encode()


def answer(connection):
    """The status and the body."""
    with HTTPResponse(connection) as response:
        response.begin()
        return response.status, response.read()


def chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data)
