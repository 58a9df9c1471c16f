"""Trees for tests: random edits, reading one into a value, and carrying one between shelves."""

# These paths are bytes, which pathlib does not take.
# ruff: noqa: PTH101, PTH103, PTH115, PTH116, PTH123, PTH208, PTH211

import os
import shutil
import stat
from typing import NamedTuple

import numpy as np
from blake3 import blake3

from _sketchcast_node.alignment.dialogue import (
    MAX_ANSWER_BYTES,
    MAX_OPEN_QUESTIONS,
    MAX_QUESTION_BYTES,
    Verdict,
)
from _sketchcast_node.capture.scratch import small_file
from _sketchcast_node.coding.forms import Rows
from _sketchcast_node.folders.answering import TreeAnswerer
from _sketchcast_node.folders.listing import Entry, Folder, Listing, join, split
from _sketchcast_node.protocol.manifest import Manifest, Stamp

NAMES = [
    *(b"a", b"b", b"c", b"A", b"a.txt", b"lib", b"f644", b"d", b"-r", b" ", b"...", b".sketchcast"),
    *(b"new\nline", b"\xff\xfe", b"caf\xc3\xa9", b"cafe\xcc\x81", b"back\\slash", b"n" * 255),
]
TARGETS = [b"a", b"..", b"../b", b".", b"/nonexistent/absolute", b"\xff/\n"]
WORDS = [b"alpha ", b"beta\n", b"gamma, ", b"0123456789", b"\0" * 40, b"def function():\n"]


def read_tree(top):
    """Every path below `top`, as bytes, to ("folder", mode), ("link", target) or
    ("file", mode, content). The top's own path is empty, and it may be a file."""
    found, waiting, top = {}, [b""], os.fsencode(top)
    while waiting:
        path = waiting.pop()
        full = top + b"/" + path if path else top
        mode = (os.lstat(full) if path else os.stat(full)).st_mode
        if stat.S_ISDIR(mode):
            found[path] = "folder", mode & 0o777
            waiting += [join(path, name) for name in os.listdir(full)]
        elif stat.S_ISLNK(mode):
            found[path] = "link", os.readlink(full)
        elif stat.S_ISREG(mode):
            with open(full, "rb") as file:
                found[path] = "file", stat.S_IMODE(mode), file.read()
        else:
            found[path] = ("other",)
    return found


def write_tree(top, tree):
    """The reverse of `read_tree`, replacing what is at `top`."""
    top = os.fsencode(top)
    shutil.rmtree(top, ignore_errors=True)
    for path, (kind, *facts) in sorted(tree.items()):
        full = top + b"/" + path
        if kind == "folder":
            os.makedirs(full)
        elif kind == "link":
            os.symlink(facts[0], full)
        else:
            with open(full, "wb") as file:
                file.write(facts[1])
    for path, (kind, *facts) in tree.items():
        if kind != "link":
            os.chmod(top + b"/" + path, facts[0])


def tree_of(files):
    """A tree's value from {"a/b": content}, with the usual modes."""
    tree = {b"": ("folder", 0o755)}
    for path, content in files.items():
        path = os.fsencode(path)
        tree[path] = ("file", 0o644, content) if isinstance(content, bytes) else content
        while path := split(path)[0]:
            tree.setdefault(path, ("folder", 0o755))
    return tree


def edited(tree, rng, edits=5):
    """A tree's value after random edits of every kind. `rng` is a random.Random."""
    tree = dict(tree or tree_of({}))
    for _ in range(edits):
        path = rng.choice(sorted(tree))
        kind, *facts = tree[path]
        fresh = join(
            rng.choice(sorted(p for p in tree if tree[p][0] == "folder")), rng.choice(NAMES)
        )
        below = {p: v for p, v in tree.items() if p == path or p.startswith(path + b"/")}
        action = rng.choice(
            ["add"] * 4 + ["edit", "edit", "chmod", "delete", "move", "copy", "turn"]
        )
        if action == "add" and fresh not in tree and len(fresh) < 1000:
            tree[fresh] = _anything(rng)
        elif action == "edit" and kind == "file":
            at = rng.randint(0, len(facts[1]))
            content = facts[1][:at] + rng.randbytes(rng.randrange(9)) + facts[1][at + 4 :]
            tree[path] = kind, facts[0], content
        elif action == "chmod" and kind != "link":
            modes = [0o755, 0o700, 0o775] if kind == "folder" else [0o644, 0o755, 0o600, 0o444]
            tree[path] = kind, rng.choice(modes), *facts[1:]
        elif action in ("delete", "turn") and path:
            tree = {p: v for p, v in tree.items() if p not in below}
            if action == "turn":
                tree[path] = _anything(rng)
        elif action in ("move", "copy") and path and fresh not in tree:
            if split(fresh)[0] in below or len(fresh) + max(map(len, below)) > 2000:
                continue
            if action == "move":
                tree = {p: v for p, v in tree.items() if p not in below}
            tree |= {fresh + p[len(path) :]: v for p, v in below.items()}
    return tree


def _anything(rng):
    kind = rng.choice(["file"] * 4 + ["folder", "folder", "link"])
    if kind != "file":
        return kind, 0o755 if kind == "folder" else rng.choice(TARGETS)
    words = rng.choices(WORDS, k=rng.choice([0, 1, 30, 1000]))
    return kind, 0o644, b"".join(words) + rng.randbytes(rng.choice([0, 0, 200]))


def listing_of(tree):
    entries = {path: [] for path, (kind, *_) in tree.items() if kind == "folder"}
    for path, (kind, *facts) in tree.items():
        folder, name = split(path)
        if kind == "file":
            mode, content = facts
            entries[folder].append(Entry(name, kind, mode, len(content), blake3(content).digest()))
        elif path:
            entries[folder].append(Entry(name, kind, target=facts[0] if kind == "link" else b""))
    return Listing({path: Folder.of(tree[path][1], found) for path, found in entries.items()})


def answerer_of(tree, listing=None):
    """What a publisher of this tree would answer."""

    return TreeAnswerer(listing or listing_of(tree), lambda path: small_file(tree[path][2], path))


class Talk(NamedTuple):
    questions: list
    bytes: int  # with 150 for the headers of each question and its answer
    rounds: int


def converse(ask, answer, rng=None):
    """Run a dialogue to its end. With `rng`, answers come in any order and grouping."""
    asked, spent, rounds, answers = [], 0, 0, {}
    while not isinstance(questions := ask(answers), Verdict):
        assert 0 < len(questions) <= MAX_OPEN_QUESTIONS
        if rng:
            questions = rng.sample(questions, rng.randint(1, len(questions)))
        answers = {question: answer(question) for question in questions}
        for question, reply in answers.items():
            assert len(question.text) <= MAX_QUESTION_BYTES
            assert 0 < len(reply) <= question.most <= MAX_ANSWER_BYTES
            spent += 150 + len(question.text) + len(reply)
        asked += questions
        rounds += 1
    return Talk(asked, spent, rounds)


def manifest_of(name, listing, version):
    return Manifest(name, Stamp(1, version), listing.size, listing.digest, Rows(), kind="folder")


def upload(shelf, name, tree):
    """A finished upload for the source's shelf, and its listing, which has the size and digest."""
    listing = listing_of(tree)
    incoming = shelf.receive(name, "folder", listing.size, listing.digest)
    converse(incoming.ask, answerer_of(tree, listing).answer)
    assert incoming.finish()
    return incoming, listing


def workspace(shelf, manifest):
    return shelf.workspace(manifest, np.eye(1, dtype="<u2"), None)


def fetch(space, answer, attempt=0, rng=None):
    def ask(answers):
        return space.ask(answers, attempt=attempt, uses_copy=True, may_sketch=False)

    return converse(ask, answer, rng)


def deliver(shelf, name, tree, version):
    """Bring a terminal's shelf to this tree, as delivery would. Returns the Talk, if any."""
    listing = listing_of(tree)
    space = workspace(shelf, manifest_of(name, listing, version))
    if space.inspect():
        return Talk([], 0, 0)
    talk = fetch(space, answerer_of(tree, listing).answer)
    assert space.commit()
    return talk
