"""What delivery promises, checked from outside the nodes.

A terminal shows only published versions, whole and in order, and never loses its copy. A version
that was acknowledged to its publisher has been at every terminal.
"""

import os
from dataclasses import dataclass

from blake3 import blake3

from tests.folders import kit


@dataclass
class Published:
    """A publisher's view of one version."""

    ticket: int
    content: bytes | dict | None
    wait: str
    outcome: object = None

    @property
    def has_arrived(self):
        return self.outcome is not None and self.outcome.error is None


class Promise:
    """A content is bytes, a tree as in tests/folders/kit.py, or None for nothing at that name."""

    def __init__(self, terminals):
        self.versions = []  # every content that the source has stored, oldest first
        self.seen = dict.fromkeys(terminals, -1)  # the newest of them that each has shown
        self.edited = {}  # the content that a user has left at a terminal
        self.publications = []  # those whose outcome has not been checked

    def note_install(self, manifest, content):
        """The source has tried to store a version, and now holds `content`."""
        if identity(content) == (manifest.kind, manifest.size, manifest.digest):
            self.versions += [content] if self.versions[-1:] != [content] else []

    def note_outcome(self, ticket, outcome):
        for published in self.publications:
            if published.ticket == ticket:
                published.outcome = outcome

    def note_wipe(self, name):
        if name in self.seen:
            self.seen[name], self.edited[name] = -1, None

    def note_terminals(self, terminals):
        self.seen = {name: self.seen.get(name, -1) for name in terminals}
        for published in self.publications:  # it may have been answered for the terminals before
            published.wait = "none"

    def check_copy(self, name, content):
        if name in self.edited and content == self.edited[name]:
            return
        self.edited.pop(name, None)
        later = self.versions[max(0, self.seen[name]) :]
        if content is None and (self.seen[name] < 0 or None not in later):
            assert self.seen[name] < 0, f"{name} has lost its file"
            return
        assert content in self.versions, f"{name} shows bytes that were never published"
        assert content in later, f"{name} has gone back to an older version"
        self.seen[name] = max(0, self.seen[name]) + later.index(content)

    def check_acknowledgements(self):
        for published in [each for each in self.publications if each.outcome is not None]:
            if published.has_arrived and published.wait == "all":
                for name in self.seen.keys() - self.edited:
                    shown = [None, *self.versions[: self.seen[name] + 1]]
                    assert published.content in shown, f"{name} lacks an acknowledged version"
            self.publications.remove(published)


def read(path):
    """The content at a path. It runs after most tasks, so it avoids pathlib, which is slow."""
    try:
        fd = os.open(path, os.O_RDONLY)
    except FileNotFoundError:
        return None
    try:
        return os.read(fd, os.fstat(fd).st_size + 1)
    except IsADirectoryError:
        return kit.read_tree(path)
    finally:
        os.close(fd)


def identity(content):
    """The kind, size and digest of a version."""
    if isinstance(content, dict):
        listing = kit.listing_of(content)
        return "folder", listing.size, listing.digest
    data = content or b""
    return "removed" if content is None else "file", len(data), blake3(data).digest()
