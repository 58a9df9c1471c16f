"""What keeps a publisher from failing, or doing harm, when it sends a folder."""

from unittest.mock import Mock

import pytest

from _sketchcast_coordinator.client import uploading
from _sketchcast_coordinator.client.api import CHANGED
from _sketchcast_coordinator.client.publishing import Publisher
from _sketchcast_node.daemon.publishing import _STATUSES
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.store.shelf import DiskShelf
from tests.folders.kit import manifest_of, read_tree, tree_of, upload


def test_the_later_of_two_publishers_is_told_to_try_again(tmp_path):
    shelf, kept = DiskShelf(tmp_path, coded=False), b"too long to be sent unasked" * 1000

    def install(incoming, listing, version):
        shelf.install_upload(incoming, manifest_of("site", listing, version))

    install(*upload(shelf, "site", tree_of({"a": kept})), 1)
    later = tree_of({"a": kept, "b": b"new"})
    overtaken = upload(shelf, "site", later)
    install(*upload(shelf, "site", tree_of({"a": b"replaced"})), 2)
    with pytest.raises(SketchcastError) as refusal:
        install(*overtaken, 3)
    assert _STATUSES.get(refusal.type) == CHANGED
    install(*upload(shelf, "site", later), 3)
    assert read_tree(shelf.folder / "site") == later


def test_bare_subfolders_replace_no_content_unasked(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(uploading, "upload", lambda *_: "sent")
    (tmp_path / "site" / "mount" / "point").mkdir(parents=True)

    def publish(size, **options):
        held = {"name": "site", "kind": "folder", "digest": "other", "size": size}
        api = Mock(request=Mock(return_value={"files": [held]}))
        return Publisher(api, tmp_path / "site", "site", **options).publish()

    for size in 5, None:  # None while the source checks its copy
        with pytest.raises(SketchcastError, match=r"holds no file.*--allow-empty"):
            publish(size)
    assert publish(0) == publish(5, allow_empty=True) == "sent"
