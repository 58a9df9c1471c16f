"""rsync, zsync, casync, xdelta3 and par2, each at its best on the same files."""

import os
import re
import shutil
import socket
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from _sketchcast_coordinator.local.ports import HOST, free_port
from benchmarks.ranges import serving
from benchmarks.tools import timed, verify
from tests.integration.harness import eventually

RSYNC_SETTINGS = ("", "-z", "-z -B4096", "-z -B1024")
_BLOCK = 4096


def check_installed() -> None:
    tools = ("rsync", "zsync", "casync", "par2", "xdelta3", "mke2fs", "ss")
    if missing := [tool for tool in tools if not shutil.which(tool)]:
        raise SystemExit(
            f"{', '.join(missing)} not found; on Debian: "
            "apt install rsync zsync casync par2 xdelta3 e2fsprogs iproute2"
        )


class Rsync:
    def __init__(self, folder: Path, port: int) -> None:
        self._folder, self._url = folder, f"rsync://{HOST}:{port}/replicas"

    def count(self, old: Path, new: Path, setting: str) -> int:
        """The bytes to and from one replica."""
        copies = self._copies(old, 1)
        (output,) = self._run(new, setting, copies)
        verify(new, copies)
        return sum(map(int, re.findall(rb"Total bytes (?:sent|received): (\d+)", output)))

    def seconds(self, versions: Sequence[Path], setting: str, replicas: int) -> float:
        """The mean time for each version after the first, to that many replicas side by side."""
        copies = self._copies(versions[0], replicas)
        seconds, _ = timed(lambda: [self._run(new, setting, copies) for new in versions[1:]])
        verify(versions[-1], copies)
        return seconds / len(versions[1:])

    def _copies(self, old: Path, count: int) -> list[Path]:
        return [shutil.copyfile(old, self._folder / f"replica{index}") for index in range(count)]

    def _run(self, new: Path, setting: str, copies: Sequence[Path]) -> list[bytes]:
        command = ["rsync", "--ignore-times", "--fsync", "--stats", "--no-h", *setting.split(), new]
        runs = [
            subprocess.Popen([*command, f"{self._url}/{copy.name}"], stdout=subprocess.PIPE)
            for copy in copies
        ]
        return [run.communicate()[0] for run in runs]


@contextmanager
def rsync_daemon(folder: Path) -> Iterator[Rsync]:
    replicas, port = folder / "replicas", free_port()
    replicas.mkdir(parents=True)
    as_root = "uid = 0\ngid = 0\n" if os.geteuid() == 0 else ""
    (folder / "rsyncd.conf").write_text(
        f"use chroot = no\n{as_root}[replicas]\npath = {replicas}\nread only = no\n"
    )
    listen = [f"--address={HOST}", f"--port={port}", f"--config={folder / 'rsyncd.conf'}"]
    daemon = subprocess.Popen(
        ["rsync", "--daemon", "--no-detach", *listen], stdin=subprocess.DEVNULL
    )
    try:
        eventually(lambda: socket.create_connection((HOST, port)).close() is None)
        yield Rsync(replicas, port)
    finally:
        daemon.terminate()
        daemon.wait()


def xdelta3(old: Path, new: Path, scratch: Path) -> int:
    """The size of a delta made with the old file at hand."""
    delta, rebuilt = scratch / "delta", scratch / "rebuilt"
    window = ["-B", str(2 * new.stat().st_size)]
    _call(["xdelta3", "-f", "-e", *window, "-s", old, new, delta])
    _call(["xdelta3", "-f", "-d", *window, "-s", old, delta, rebuilt])
    verify(new, [rebuilt])
    return delta.stat().st_size


def zsync(old: Path, new: Path, scratch: Path, *options: str) -> int:
    """The HTTP bytes, both ways, for the control file and the ranges that the client fetches."""
    with tempfile.TemporaryDirectory(dir=scratch) as folder, serving(Path(folder)) as server:
        shutil.copyfile(new, Path(folder, "new"))
        _call(["zsyncmake", *options, "-o", "new.zsync", "new"], cwd=folder)
        _call(["zsync", "-q", "-i", old, "-o", "rebuilt", f"{server.url}/new.zsync"], cwd=folder)
        verify(new, [Path(folder, "rebuilt")])
        return server.bytes


def casync(old: Path, new: Path, scratch: Path, *options: str) -> int:
    """The size of the index and of the compressed chunks that the old file lacks."""
    with tempfile.TemporaryDirectory(dir=scratch) as name:
        folder = Path(name)
        for side, file in (("old", old), ("new", new)):
            _call(["casync", "make", *options, f"--store={side}", f"{side}.caibx", file], cwd=name)
        for chunk in (folder / "old").rglob("*.cacnk"):
            (folder / "new" / chunk.relative_to(folder / "old")).unlink(missing_ok=True)
        fetched = [folder / "new.caibx", *(folder / "new").rglob("*.cacnk")]
        _call(["casync", "extract", "--store=new", f"--seed={old}", "new.caibx", "out"], cwd=name)
        verify(new, [folder / "out"])
        return sum(path.stat().st_size for path in fetched)


def par2(old: Path, new: Path, scratch: Path) -> float:
    """Seconds to create just enough recovery blocks, and to repair the old file with them."""
    before, after = old.read_bytes(), new.read_bytes()
    starts = range(0, len(after), _BLOCK)
    count = sum(after[at : at + _BLOCK] != before[at : at + _BLOCK] for at in starts)
    folder = scratch / "par2"
    folder.mkdir()
    shutil.copyfile(new, file := folder / "file")
    create = ["par2", "create", "-qq", f"-s{_BLOCK}", f"-c{count}", "-n1", folder / "p.par2", file]
    creating, _ = timed(lambda: _call(create))
    shutil.copyfile(old, file)
    repairing, _ = timed(lambda: _call(["par2", "repair", "-qq", folder / "p.par2"]))
    verify(new, [file])
    shutil.rmtree(folder)
    return creating + repairing


def _call(command: Sequence[str | Path], cwd: str | None = None) -> None:
    direct = {key: value for key, value in os.environ.items() if key.lower() != "http_proxy"}
    done = subprocess.run(command, cwd=cwd, env=direct, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(f"{command[0]} failed: {done.stderr}")


def releases() -> str:
    """Which releases of rsync, zsync and casync are installed."""
    found = []
    for tool, flag in (("rsync", "--version"), ("zsync", "-V"), ("casync", "--version")):
        said = subprocess.run([tool, flag], capture_output=True, text=True, check=False).stdout
        found.append(f"{tool} {re.findall(r'[0-9][0-9.]*', said)[0]}")
    return ", ".join(found)
