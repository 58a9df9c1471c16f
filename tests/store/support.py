"""Driving a real shelf as delivery does, without a network."""

import random
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from blake3 import blake3

from _sketchcast_node.alignment.dialogue import Verdict
from _sketchcast_node.alignment.file import FileAnswerer
from _sketchcast_node.coding.forms import Code, Rows, derive
from _sketchcast_node.coding.frame import Frame
from _sketchcast_node.delivery.ports import Short
from _sketchcast_node.protocol.manifest import WHOLE, Manifest, Stamp, parts_of
from _sketchcast_node.store.shelf import DiskShelf

NAME = "file"
EYE = np.eye(16, dtype=np.uint16)
BASE = random.Random(0).randbytes(256 << 10)
PATCHING_WAYS = ("sketch", "aligned", "hop")
WAYS = (*PATCHING_WAYS, "whole", "put")


def manifest_of(content, version, name=NAME, **fields):
    digest = blake3(content).digest()
    return Manifest(name, Stamp(1, version), len(content), digest, Rows(), **fields)


def code_of(manifest):
    return Code(16, int.from_bytes(manifest.digest[:4]), locator=True)


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def converse(ask, content, verdict=Verdict.COMPLETE):
    answerer, answers = FileAnswerer(content), {}
    while not isinstance(questions := ask(answers), Verdict):
        answers = {question: answerer.answer(question) for question in questions}
    assert questions is verdict


class Keeper:
    """One node's shelf, and the number of the last version that it was given."""

    def __init__(self, root, coded=False, **options):
        self.root, self._options = Path(root), options | {"coded": coded}
        self.restart()
        self.version = max((m.stamp.version for m in self.shelf.manifests()), default=0)
        self.path = self.shelf.folder / NAME

    def restart(self):
        self.shelf = DiskShelf(self.root, **self._options)

    def workspace(self, manifest):
        return self.shelf.workspace(manifest, EYE, code_of(manifest))

    def next(self, content, **fields):
        self.version += 1
        return manifest_of(content, self.version, **fields)

    def take(self, content, way="sketch", **fields):
        """Store the next version, and return its manifest."""
        manifest = self.next(content, **fields)
        if way == "put":
            staged = self.shelf.stage()
            staged.resize(len(content))
            staged.write(0, content)
            self.shelf.install_upload(staged, manifest)
        elif way == "hop":
            incoming = self.shelf.receive(manifest.name, "file", len(content), manifest.digest)
            converse(incoming.ask, content)
            assert incoming.finish()
            self.shelf.install_upload(incoming, manifest)
        else:
            assert self.fill(manifest, content, way).commit()
        return manifest

    def fill(self, manifest, content, way):
        """A workspace that is ready to commit."""
        workspace, frame = self.workspace(manifest), Frame.plain(content, manifest.layout)
        if way == "aligned":
            options = {"attempt": 0, "uses_copy": True, "may_sketch": False}
            converse(lambda answers: workspace.ask(answers, **options), content)
        elif content and not (way == "sketch" and self._decode(workspace, frame, manifest)):
            rows = frame.read(np.arange(manifest.layout.blocks))
            workspace.write(WHOLE, 0, [rows], EYE)
        return workspace

    def remove(self, name=NAME):
        workspace = self.workspace(manifest := self.next(b"", name=name, kind="removed"))
        assert workspace.inspect() or workspace.commit()
        return manifest

    def _decode(self, workspace, frame, manifest):
        if not workspace.prepare():
            return False
        for segment in range(manifest.layout.segments):
            outcome = Short(Rows(10, 18), False)
            while isinstance(outcome, Short):
                parts = parts_of(outcome.rows, segment)
                have = Rows(*(min(n, manifest.layout.blocks_in(segment)) for n in outcome.rows))
                for part, count in parts.items():
                    rows = derive(frame, *part, count, code_of(manifest))[:count]
                    workspace.write(part, 0, [rows], EYE)
                outcome = workspace.decode(segment, have)
            if outcome is None:
                return False
        return True


@contextmanager
def mounted(folder, *arguments):
    folder.mkdir(parents=True, exist_ok=True)
    done = subprocess.run(["mount", *arguments, folder], capture_output=True, text=True)
    if done.returncode:
        pytest.skip(f"cannot mount a file system here: {done.stderr}")
    try:
        yield folder
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


def make_image(path, mebibytes, *mkfs):
    with path.open("wb") as file:
        file.truncate(mebibytes << 20)
    try:
        subprocess.run([*mkfs, "-q", path], check=True, capture_output=True)
    except FileNotFoundError:
        pytest.skip(f"{mkfs[0]} is missing")
    return path


@contextmanager
def file_system(kind, folder):
    """A new, empty file system at folder/top."""
    if kind == "tmpfs":
        arguments = ["-t", "tmpfs", "-osize=256m", "tmpfs"]
    elif kind == "overlayfs":
        layers = {name: tempfile.mkdtemp(dir=folder) for name in ("lower", "upper", "work")}
        options = ",".join(f"{name}dir={path}" for name, path in layers.items())
        arguments = ["-t", "overlay", "-o", options, "overlay"]
    else:
        mkfs = {
            "ext4": ["mkfs.ext4"],
            "xfs": ["mkfs.xfs", "-m", "reflink=0"],
            "xfs with reflinks": ["mkfs.xfs", "-m", "reflink=1"],
        }[kind]
        arguments = ["-o", "loop", make_image(folder / "image", 400, *mkfs)]
    with mounted(folder / "top", *arguments) as top:
        yield top
