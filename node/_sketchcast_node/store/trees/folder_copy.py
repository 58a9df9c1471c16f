"""One published folder on this node: its live tree, and the retired ones.

A small tree is laid out afresh for each version, and the retired one is deleted a moment later.
Linking all the files of a large tree takes seconds, so its retired tree is kept as the *spare*, and
brought forward to the next version. A retired tree from which a slow node is still getting its
version is left as it is until that is over.
"""

import gc
import logging
import os
import secrets
import stat
import threading
import time
from contextlib import suppress
from pathlib import Path

from _sketchcast_node.disk.files import OpenFile, sync_folder
from _sketchcast_node.disk.reading import imprint
from _sketchcast_node.disk.statuses import MISSING, STATUS_BYTES, status_of
from _sketchcast_node.disk.walking import (
    on_one_mount,
    open_folder,
    remove_tree,
    sync_file_system,
)
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.folders.listing import Listing, join, show, split
from _sketchcast_node.protocol.manifest import Manifest
from _sketchcast_node.store.ledger import Ledger
from _sketchcast_node.store.records import Record
from _sketchcast_node.store.trees import index
from _sketchcast_node.store.trees.arranging import Arranger, DisturbedError
from _sketchcast_node.store.trees.arrivals import Arrivals
from _sketchcast_node.store.trees.reader import Reader, Tree
from _sketchcast_node.store.trees.survey import NOTHING, Survey, mode_on_disk, relinked, survey
from _sketchcast_node.store.trees.swap import mount_point_error, swap

log = logging.getLogger("sketchcast")

LARGE_ENTRIES = 2000
GRACE_SECONDS = 5.0  # for which a retired tree stays as it is, for programs that are reading it
_SURVEY_LASTS = 30.0  # seconds, for which the survey of a large tree serves the update it began
_INDEX = "index"


class FolderCopy:
    """`path` is the published name, which is `target` or the operator's link to that. `area` is a
    private folder on the same mount. Methods block and take turns, unless they say otherwise.
    """

    def __init__(
        self, path: Path, target: Path, area: Path, ledger: Ledger, *, spare: bool
    ) -> None:
        self.name, self._path, self.target, self.area = path.name, path, target, area
        self._ledger, self._may_keep_spare = ledger, spare
        self.lock = threading.RLock()
        self.live: Tree | None = None
        self.is_suspect = False  # the live tree may differ from its survey
        self._retired: list[Tree] = []  # the newest last
        self._rubbish: list[Path] = []  # any thread may append
        self._saved: Survey | None = None  # as the index has it; None until that has been read
        self._distrusted: set[bytes] = set()
        self.is_just_uploaded = False
        self._surveyed_at = self._swapped_at = 0.0

    def inspect(self, manifest: Manifest) -> Reader | None:
        """If the live tree is this version, record that."""
        with self.lock:
            held, is_fresh = self._ledger.held(self.name), self.is_just_uploaded
            self.is_just_uploaded = False
            if held and self.live and self.is_intact():
                if held.manifest.digest != manifest.digest:
                    return None
                if is_fresh:  # the source looks at each upload as soon as it has stored it
                    return self._confirm(manifest)
            found, old = self.survey(), self._ledger.get(self.name)
            if found.is_version(manifest.digest):
                return self._confirm(manifest)
            if old and old.manifest.kind == "folder" and found.is_version(old.manifest.digest):
                self._confirm(old.manifest)
            elif old and old.manifest.kind == "folder":
                self._ledger.doubt(self.name)
            return None

    def is_intact(self) -> bool:
        """Whether the live tree is the recorded version, as far as is known. Does not block."""
        if not self.lock.acquire(blocking=False):
            return True  # whoever holds the lock will leave word
        try:
            live, record = self.live, self._ledger.get(self.name)
            if self.is_suspect or live is None or record is None:
                return False
            is_in_place = status_of(self._path.stat()) == live.survey.seen[b""].status
            return is_in_place and live.survey.is_version(record.manifest.digest)
        except OSError:
            return False
        finally:
            self.lock.release()

    def survey(self) -> Survey:
        """Look at the live tree again."""
        with self.lock:
            before = self._without_distrusted(self.live.survey if self.live else self._load())
            self.is_suspect = False
            try:
                top = OpenFile(open_folder(self.target))
            except (FileNotFoundError, NotADirectoryError, PermissionError):
                self.live = None
                if self.target.exists() and not (self.target.is_file() or self.target.is_dir()):
                    raise SketchcastError(
                        f"{self.target} is in the way: it is no file or folder; move it away"
                    ) from None
                return NOTHING
            with OpenFile.at(self.target.parent) as parent:
                if not on_one_mount(parent.fd, top.fd):
                    raise mount_point_error(self.target)
            found = survey(top.fd, before)
            if self.live and os.path.sameopenfile(self.live.top.fd, top.fd):
                self.live.survey = found
            else:
                self.live = Tree(top, found)
            self._surveyed_at = time.monotonic()
            return found

    def begin(self) -> tuple[Survey, Arrivals]:
        """What the copy holds, and a place for what it lacks."""
        with self.lock:
            found, top = self.survey(), self.live.top if self.live else None
            return found, Arrivals(self._new_name("new"), top, self._rubbish.append)

    def install(self, manifest: Manifest, listing: Listing, arrivals: Arrivals) -> Reader | None:
        """Make this version the live tree. None if a file that it needs has gone meanwhile."""
        with self.lock:
            if not arrivals.path.is_dir():  # the name was removed meanwhile, or became a file
                return None
            is_large = self._wants_spare(listing)
            if not is_large or time.monotonic() > self._surveyed_at + _SURVEY_LASTS:
                self.survey()
            if self.live and self.live.survey.is_version(manifest.digest):
                arrivals.abandon()
                return self._confirm(manifest)
            spare = self._take_spare() if is_large else None
            if spare is None:
                arrivals.abandon.detach()
                spare = Tree(arrivals.top, NOTHING, arrivals.path)
            assert spare.path
            try:
                spare.survey = self._lay_out(listing, spare, self.live, arrivals)
                if is_large and self.live is None and not self._retired:
                    self._make_spare(spare)
                if self._ledger.is_past(manifest):
                    self._rubbish.append(spare.path)
                    return self._reader(spare)
                self._swap(manifest, spare)
            except DisturbedError:
                self._retired.append(Tree(spare.top, NOTHING, spare.path))
                self.is_suspect = True
                return None
            except BaseException:
                if spare is not self.live:
                    self._rubbish.append(spare.path)
                raise
            finally:
                arrivals.abandon()
                self._clear_away(keep_newest=True)
            return self._reader(spare)

    def distrust(self, path: bytes) -> None:
        """Have a file that was found wrong hashed again, whatever its status. Does not block."""
        self._distrusted.add(path)
        self.is_suspect = True

    def suspect(self, found: Survey) -> None:
        """The live tree differs from this survey. Ignored if an update may be the cause."""
        if self.lock.acquire(blocking=False):
            self.is_suspect |= self.live is not None and self.live.survey is found
            self.lock.release()

    def tree_of(self, digest: bytes) -> Tree | None:
        """The tree that is this version. Does not block; around a swap it may be a retired one."""
        return next((t for t in self._trees() if t.survey.listing.digest == digest), None)

    def readers(self) -> list[Reader]:
        return [reader for tree in self._trees() for reader in list(tree.readers)]

    def tidy(self) -> None:
        """Once the grace is over: free what the retired trees hold, and save the index."""
        with self.lock:
            if time.monotonic() < self._swapped_at + GRACE_SECONDS:
                return
            self._load()
            live = self.live
            free = [tree for tree in self._retired if not tree.is_in_use]
            spare = free[-1] if free and live and self._wants_spare(live.survey.listing) else None
            is_behind = live and spare and spare.survey.listing is not live.survey.listing
            if self._rubbish or is_behind or len(free) > (spare is not None):
                self._tidy_trees(spare)
            if self.live and self.live.survey is not self._saved:
                self._saved = self.live.survey
                self.area.mkdir(0o700, parents=True, exist_ok=True)
                index.save(self.live.survey, self.area / _INDEX)

    def discard(self) -> None:
        """Delete all but the live tree, and let go of that."""
        with self.lock:
            self.live, self._retired = None, []
            remove_tree(self.area)

    def _tidy_trees(self, spare: Tree | None) -> None:
        if self._retired and self.live:
            self.survey()  # or damage from before would pass for our own linking and unlinking
        self._clear_away(keep_newest=spare is not None)
        if spare and spare in self._retired and self.live:
            self._retired.remove(spare)
            self._make_spare(self.live, spare)

    def _load(self) -> Survey:
        """The index, at the first call. That also finds the trees of an earlier process."""
        if self._saved is None:
            self._saved = index.load(self.area / _INDEX)
            for path in sorted(self.area.iterdir()) if self.area.is_dir() else ():
                try:
                    if path.name.startswith("tree-"):
                        self._retired.append(Tree(OpenFile(open_folder(path)), NOTHING, path))
                    elif path.name != _INDEX:
                        self._rubbish.append(path)
                except OSError:
                    self._rubbish.append(path)
        return self._saved

    def _without_distrusted(self, before: Survey) -> Survey:
        while self._distrusted:
            folder, name = split(self._distrusted.pop())
            if folder in before.seen and (found := before.listing.folders[folder].file(name)):
                files, start = bytearray(before.seen[folder].files), found[0] * STATUS_BYTES
                files[start : start + STATUS_BYTES] = MISSING
                before = before.with_seen(
                    {folder: before.seen[folder]._replace(files=bytes(files))}
                )
        return before

    def _confirm(self, manifest: Manifest) -> Reader:
        assert self.live
        old = self._ledger.get(self.name)
        if old is None or old.manifest.digest != manifest.digest:
            sync_file_system(self.live.top.fd)  # somebody may have put it here a moment ago
            if self._wants_spare(self.live.survey.listing) and not self._retired:
                self._make_spare(self.live)
        self._ledger.confirm(Record.of(manifest), imprint(os.fstat(self.live.top.fd)))
        return self._reader(self.live)

    def _reader(self, tree: Tree) -> Reader:
        return Reader(tree, self.tree_of, self.distrust)

    def _wants_spare(self, listing: Listing) -> bool:
        return self._may_keep_spare and listing.entry_count >= LARGE_ENTRIES

    def _take_spare(self) -> Tree | None:
        if self._retired and self._retired[-1].is_in_use:
            gc.collect()  # a reader that only a cycle keeps alive is not worth a whole new tree
        for tree in reversed(self._retired):
            if not tree.is_in_use and tree.path and tree.path.is_dir():
                self._retired.remove(tree)
                return tree
        return None

    def _make_spare(self, of: Tree, spare: Tree | None = None) -> None:
        """Keep a twin of this tree, made from `spare` if there is one. It is only an economy."""
        path = spare.path if spare and spare.path else self._new_name("tree")
        try:
            path.mkdir(0o700, exist_ok=True)
            twin = Tree(OpenFile(open_folder(path)), spare.survey if spare else NOTHING, path)
            twin.survey = self._lay_out(of.survey.listing, twin, of, None)
            self._retired.append(twin)
        except (OSError, DisturbedError) as error:
            log.info("%s: keeping no spare tree: %r", self.name, error)
            self._rubbish.append(path)

    def _lay_out(
        self, listing: Listing, tree: Tree, source: Tree | None, arrivals: Arrivals | None
    ) -> Survey:
        assert tree.path
        known, top = (source.survey, source.top) if source else (NOTHING, None)
        arranger = Arranger(listing, known, top, arrivals)
        try:
            return arranger.run(tree.path, tree.survey)
        finally:
            if source and (arranger.linked or arranger.unlinked):
                source.survey = relinked(known, source.top.fd, arranger.linked + arranger.unlinked)

    def _swap(self, manifest: Manifest, tree: Tree) -> None:
        assert tree.path
        old, path = self.live, self._new_name("tree")
        tree.path = tree.path.rename(path)
        self.target.parent.mkdir(parents=True, exist_ok=True)
        mode = mode_on_disk(tree.survey.listing.folders[b""].mode, is_folder=True)
        with self._ledger.replacing(Record.of(manifest), os.fstat(tree.top.fd).st_ino) as done:
            swap(path, self.target)
            self.live, tree.path, self._swapped_at = tree, None, time.monotonic()
            self._retire(old, path)
            if stat.S_IMODE(os.fstat(tree.top.fd).st_mode) != mode:
                os.fchmod(tree.top.fd, mode)
                os.fsync(tree.top.fd)
            status = os.fstat(tree.top.fd)
            top = tree.survey.seen[b""]._replace(status=status_of(status))
            tree.survey = tree.survey.with_seen({b"": top})
            sync_folder(self.target.parent)
            done(imprint(status))
        if old:
            _log_deletions(self.name, old.survey, tree.survey.listing)

    def _retire(self, old: Tree | None, path: Path) -> None:
        with suppress(OSError):
            if old and os.path.samestat(os.fstat(old.top.fd), path.lstat()):
                old.path = path
                self._retired.append(old)
                return
        self._rubbish.append(path)  # a file, or nothing

    def _clear_away(self, *, keep_newest: bool) -> None:
        """Delete the rubbish, and the retired trees that nobody uses."""
        free = [tree for tree in self._retired if not tree.is_in_use]
        for tree in free[:-1] if keep_newest else free:
            self._retired.remove(tree)
            self._rubbish += [tree.path] if tree.path else []
        unlinked: list[int] = []
        while self._rubbish:
            path = self._rubbish.pop()
            try:
                remove_tree(path, unlinked=unlinked.append)
            except OSError as error:
                log.warning("%s: cannot delete %s: %s", self.name, path, error)
        for tree in self._trees() if unlinked else ():
            tree.survey = relinked(tree.survey, tree.top.fd, unlinked)

    def _trees(self) -> list[Tree]:
        """The newest first."""
        return [tree for tree in (self.live, *self._retired[::-1]) if tree]

    def _new_name(self, prefix: str) -> Path:
        self.area.mkdir(0o700, parents=True, exist_ok=True)
        return self.area / f"{prefix}-{secrets.token_hex(8)}"


def _log_deletions(name: str, old: Survey, new: Listing) -> None:
    gone: list[bytes] = []
    for path, folder in old.listing.folders.items():
        if (now := new.folders.get(path)) and now.shape != folder.shape:
            kept = set(now.names())
            gone += [join(path, entry) for entry in folder.names() if entry not in kept]
    if gone:
        more = f" and {len(gone) - 5:,} more" if len(gone) > 5 else ""
        names = ", ".join(map(show, gone[:5])) + more
        log.info("%s: deleted what the source does not have: %s", name, names)
