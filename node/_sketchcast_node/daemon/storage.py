"""What the operator chose about a node's copies: `--into`, `--run` and `--one-copy`."""

import shutil
from pathlib import Path

from _sketchcast_node.daemon.hooks import Hook
from _sketchcast_node.delivery.ports import Notary
from _sketchcast_node.store.shelf import DiskShelf


class Storage:
    def __init__(
        self, into: Path | None = None, run: str | None = None, one_copy: bool = False
    ) -> None:
        self.into, self.run, self.one_copy = into, run, one_copy
        self._hook: Hook | None = None  # one for the process, whatever roles the node is given

    def open(self, root: Path, *, coded: bool, notary: Notary | None = None) -> DiskShelf:
        """Blocking: the shelf in this data folder, for a relay if `coded`.

        With a notary, it forgets the versions that the fleet's source has not signed.
        """
        if not coded:
            for former in "cache", "records/cache", "pending/cache":
                shutil.rmtree(root / former, ignore_errors=True)
        if self.run and self._hook is None:
            self._hook = Hook(self.run, root)
        on_version = self._hook.tell if self._hook else None
        return DiskShelf(
            root,
            coded=coded,
            into=self.into,
            on_version=on_version,
            one_copy=self.one_copy,
            is_authentic=(lambda m: notary.verify(m.statement, m.signature)) if notary else None,
        )

    def failure(self, name: str) -> str:
        """Why the command last failed for this name; empty if it did not."""
        return self._hook.failures.get(name, "") if self._hook else ""
