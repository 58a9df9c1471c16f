"""rsync, par2 and xdelta3, each at its best on the same files."""

import os
import re
import shutil
import socket
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from _sketchcast_coordinator.local.ports import HOST, free_port
from benchmarks.tools import timed, verify
from tests.integration.harness import eventually

RSYNC_SETTINGS = ("", "-z", "-z -B4096", "-z -B1024")
_BLOCK = 4096


def check_installed() -> None:
    missing = [tool for tool in ("rsync", "par2", "xdelta3", "mke2fs") if not shutil.which(tool)]
    if missing:
        raise SystemExit(
            f"{', '.join(missing)} not found; on Debian: apt install rsync par2 xdelta3 e2fsprogs"
        )


class Rsync:
    def __init__(self, folder: Path, port: int) -> None:
        self._folder, self._url = folder, f"rsync://{HOST}:{port}/replicas"

    def update(self, old: Path, new: Path, setting: str, replicas: int) -> tuple[float, int]:
        """Seconds for that many runs side by side, and the bytes to and from one replica."""
        copies = [self._folder / f"replica{index}" for index in range(replicas)]
        for copy in copies:
            shutil.copyfile(old, copy)
        command = ["rsync", "--ignore-times", "--fsync", "--stats", "--no-h", *setting.split(), new]

        def run_all() -> list[bytes]:
            runs = [
                subprocess.Popen([*command, f"{self._url}/{copy.name}"], stdout=subprocess.PIPE)
                for copy in copies
            ]
            return [run.communicate()[0] for run in runs]

        seconds, outputs = timed(run_all)
        verify(new, copies)
        counts = re.findall(rb"Total bytes (?:sent|received): (\d+)", outputs[0])
        return seconds, sum(map(int, counts))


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


def par2(old: Path, new: Path, scratch: Path) -> tuple[float, int] | None:
    """Seconds to create and repair, and the size of the recovery volume.

    par2 is told just how many blocks it needs. None if that is most of the file, which would take
    it hours and save nothing.
    """
    count = _new_blocks(old.read_bytes(), new.read_bytes())
    if count > new.stat().st_size / _BLOCK / 2:
        return None
    folder = scratch / "par2"
    folder.mkdir()
    shutil.copyfile(new, file := folder / "file")
    create = ["par2", "create", "-qq", f"-s{_BLOCK}", f"-c{count}", "-n1", folder / "p.par2", file]
    creating, _ = timed(lambda: _call(create))
    shutil.copyfile(old, file)
    repairing, _ = timed(lambda: _call(["par2", "repair", "-qq", folder / "p.par2"]))
    verify(new, [file])
    size = sum(path.stat().st_size for path in folder.glob("p.vol*"))
    shutil.rmtree(folder)
    return creating + repairing, size


def _new_blocks(old: bytes, new: bytes) -> int:
    """The blocks of `new` that `old` has neither in place nor shifted by the growth."""
    shifted = bytes(max(0, len(new) - len(old))) + old
    return sum(
        new[at : at + _BLOCK] not in (old[at : at + _BLOCK], shifted[at : at + _BLOCK])
        for at in range(0, len(new), _BLOCK)
    )


def _call(command: Sequence[str | Path]) -> None:
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
