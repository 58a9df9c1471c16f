"""A relay's cache: for each name, the mixed stripes that it sends on, in a private file."""

from pathlib import Path

from _sketchcast_node.disk.attributes import set_mode
from _sketchcast_node.disk.files import PRIVATE, Staged
from _sketchcast_node.protocol.manifest import Manifest
from _sketchcast_node.store.copies import Copies
from _sketchcast_node.store.records import Record


class Cache(Copies):
    def delete(self, name: str) -> None:
        self.forget(name)
        (self.places.folder / name).unlink(missing_ok=True)

    def _expected(self, manifest: Manifest) -> Record:
        """The digest says nothing of mixed stripes. Only the checksum taken when storing does."""
        old = self.ledger.get(manifest.name)
        if old and old.manifest.digest == manifest.digest:
            return Record.of(manifest, old.basis, old.checksum)
        return Record.of(manifest)

    def _dress(self, staged: Staged, target: Path, manifest: Manifest) -> None:
        set_mode(staged.fd, PRIVATE)
