"""Starts a coordinator and a process per node, and keeps them running."""

import importlib
import json
import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from _sketchcast_coordinator.client.api import Api
from _sketchcast_coordinator.client.progress import Progress
from _sketchcast_coordinator.local.ports import HOST, free_port, is_free
from _sketchcast_coordinator.local.processes import STOP_SIGNALS, Daemon, stop_all
from _sketchcast_coordinator.service.choices import CHOICES_FILE
from _sketchcast_coordinator.topology.model import Topology
from _sketchcast_coordinator.topology.writing import dump_topology
from _sketchcast_node.disk.lock import FolderInUseError, lock_folder
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.planning.view import Method

_COORDINATOR = ".coordinator"  # no node's name starts with a dot


class LocalCluster:
    """Use `running` to make one."""

    def __init__(self, data: Path, port: int, token: str) -> None:
        self.data, self.url = data, f"http://{HOST}:{port}"
        self.api = Api(self.url, token)
        self._port, self._own = port, data / _COORDINATOR
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("SKETCHCAST_")}
        self._env = inherited | {"SKETCHCAST_TOKEN": token}
        self._daemons: dict[str, Daemon] = {}
        self._addresses: dict[str, str] = {}
        self._pids: dict[str, int | None] = {}

    def wait_until_ready(self, say: Callable[[str], None]) -> None:
        with Progress("starting") as progress:
            while not (startup := self.supervise(say, starting=True)).get("ready"):
                states = list(startup.get("states", {}).values())
                up = sum(state not in ("unreachable", "unseeded") for state in states)
                if states and up == len(states):
                    progress.show(f"the nodes are planning, iteration {startup['iteration']}")
                else:
                    count = len(self._daemons) - 1
                    progress.show(f"{up} of {count} nodes are running", up / count)
                time.sleep(0.1)

    def supervise(self, say: Callable[[str], None], *, starting: bool = False) -> Any:
        """Restart dead daemons, and start or stop nodes to match the coordinator's topology.

        Returns the coordinator's answer to `/internal/startup`, or {} if it gives none.
        """
        for daemon in self._daemons.values():
            if starting and (daemon.process.exitcode or 0) > 0:
                raise SketchcastError(daemon.cause_of_death())
            if cause := daemon.revive():
                say(f"{cause}; restarting it")
        self._record_pids()
        try:
            startup = self.api.request("GET", "/internal/startup", timeout=1)
        except SketchcastError:
            return {}
        self._run_nodes(list(startup["states"]))
        return startup

    def _start(self, topology: Topology, method: Method, seed: int) -> None:
        importlib.import_module("_sketchcast_coordinator.service.app")  # once, for all daemons
        importlib.import_module("_sketchcast_node.daemon.app")
        self._own.mkdir(exist_ok=True)
        self._stop_orphans()
        if not is_free(self._port):
            raise SketchcastError(f"port {self._port} is in use; choose another --port")
        (self._own / CHOICES_FILE).unlink(missing_ok=True)  # start from the given topology
        (self._own / "topology.yaml").write_text(dump_topology(topology), encoding="utf-8")
        remembered = _read(self._own / "addresses.json").items()
        self._addresses = {n: url for n, url in remembered if self._may_use(_port_of(url))}
        self._run_nodes(list(topology.nodes))
        arguments = [
            *(str(self._own / "topology.yaml"), f"--port={self._port}"),
            *(
                f"--addresses={self._own / 'addresses.json'}",
                f"--method={method}",
                f"--seed={seed}",
            ),
        ]
        self._daemons[_COORDINATOR] = Daemon(
            "the coordinator", self._own, ["coordinator", *arguments], self._env
        )
        self._record_pids()

    def _may_use(self, port: int) -> bool:
        return port != self._port and is_free(port)

    def _run_nodes(self, nodes: list[str]) -> None:
        gone = set(self._daemons) - {_COORDINATOR, *nodes}
        stop_all([self._daemons.pop(node) for node in gone])
        new = [node for node in nodes if node not in self._daemons]
        for node in new:
            if node not in self._addresses:
                port = free_port({self._port, *map(_port_of, self._addresses.values())})
                self._addresses[node] = f"http://{HOST}:{port}"
            arguments = ["node", f"--name={node}", f"--port={_port_of(self._addresses[node])}"]
            self._daemons[node] = Daemon(f"node {node}", self.data / node, arguments, self._env)
        if new:
            _write(self._own / "addresses.json", self._addresses)

    def _record_pids(self) -> None:
        pids = {name: daemon.process.pid for name, daemon in self._daemons.items()}
        if pids != self._pids:
            with suppress(OSError):
                _write(self._own / "pids.json", pids)
                self._pids = pids

    def _stop_orphans(self) -> None:
        """End the daemons that an earlier `up` left running because it was killed outright."""
        for name, pid in _read(self._own / "pids.json").items():
            for _ in range(100):
                try:
                    if (self.data / name).is_dir():
                        os.close(lock_folder(self.data / name))
                    break
                except FolderInUseError as error:
                    if error.pid != pid:
                        raise
                    with suppress(ProcessLookupError):
                        os.kill(pid, signal.SIGKILL)
                    time.sleep(0.05)


@contextmanager
def running(
    topology: Topology,
    data: Path,
    port: int,
    token: str,
    method: Method = "proximal",
    seed: int = 0,
) -> Iterator[LocalCluster]:
    """A cluster that is stopped on the way out, whichever signal or error leads there.

    Call it from the main thread: while it runs, the usual signals raise KeyboardInterrupt.
    """
    cluster = LocalCluster(data.absolute(), port, token)
    lock = lock_folder(data)
    handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    try:
        for number in STOP_SIGNALS:
            if (number, handlers[number]) != (signal.SIGHUP, signal.SIG_IGN):  # nohup
                signal.signal(number, _interrupt)
        cluster._start(topology, method, seed)
        yield cluster
    finally:
        _ignore_signals()
        stop_all(list(cluster._daemons.values()))
        os.close(lock)
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _interrupt(*_: object) -> None:
    _ignore_signals()
    raise KeyboardInterrupt


def _ignore_signals() -> None:
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def _port_of(url: str) -> int:
    return int(url.rpartition(":")[2])


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _write(path: Path, content: object) -> None:
    draft = path.with_suffix(".new")
    draft.write_text(json.dumps(content, indent=1))
    draft.replace(path)
