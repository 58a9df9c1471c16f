"""Records, and the order of versions on a shelf."""

import json
import os
import shutil
import time
from pathlib import Path
from unittest.mock import Mock

import pytest

from _sketchcast_node.coding.forms import Rows
from _sketchcast_node.daemon.node import Node
from _sketchcast_node.daemon.storage import Storage
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.protocol.manifest import Manifest, Stamp
from _sketchcast_node.store.folder import DataFolder
from _sketchcast_node.store.records import Record
from tests.integration.harness import rewrite_pages
from tests.store.support import BASE, NAME, Keeper, manifest_of, names_in

FROZEN = Path(__file__).parents[1] / "data" / "v2" / "shelf"
NEXT = rewrite_pages(BASE, 2)


def test_a_record_keeps_every_lasting_field_of_a_manifest(node):
    fields = {
        "mode": 0o640,
        "is_fixed": True,
        "compresses": True,
        "link_rate": 9,
        "signature": b"s",
    }
    assert {*fields, "kind", "budget", "unchanged"} == set(Manifest._fields[4:])
    manifest = node.take(BASE, **fields)
    assert node.workspace(manifest._replace(budget=Rows(3), unchanged=True)).inspect()
    node.restart()
    assert node.shelf.manifests() == [manifest] and node.shelf.held(NAME) is None
    relabelled = manifest._replace(stamp=Stamp(1, 7), mode=0o600)
    assert node.workspace(relabelled).inspect()
    node.restart()
    assert node.shelf.manifests() == [relabelled]


def test_records_of_format_2_still_open(tmp_path):
    shutil.copytree(FROZEN, tmp_path, dirs_exist_ok=True)
    node = Keeper(tmp_path)
    gone, note = sorted(node.shelf.manifests())
    assert gone == manifest_of(b"", 2, name="gone", kind="removed")
    assert note == manifest_of(b"frozen\n", 3, name="note", mode=0o640, signature=b"signed")
    assert node.workspace(note).inspect() and node.workspace(gone).inspect()


def test_a_damaged_record_is_ignored_and_a_newer_format_is_refused(node):
    node.take(BASE)
    path = node.root / "records" / "files" / NAME
    fields = json.loads(path.read_text())
    for damaged in [], fields | {"kind": "?"}, fields | {"mode": "x"}, fields | {"digest": "00"}:
        path.write_text(json.dumps(damaged))
        assert Keeper(node.root).shelf.manifests() == []
    path.write_text(json.dumps(fields | {"format": 3}))
    with pytest.raises(SketchcastError, match="upgrade sketchcast"):
        node.restart()


@pytest.mark.parametrize("was_renamed", [False, True])
@pytest.mark.parametrize("record_format", [1, 2])
def test_a_pending_record_is_settled_without_reading_the_copy(
    node, record_format, was_renamed, monkeypatch
):
    old, new = node.take(BASE), manifest_of(NEXT, 2)
    (staged := node.root / "staged").write_bytes(NEXT)
    fields = json.loads(Record.of(new)._replace(inode=staged.stat().st_ino).dump())
    if record_format == 1:
        fields = {k: fields[k] for k in ("era", "version", "size", "digest", "basis", "checksum")}
    time.sleep(0.02)  # timestamps are coarse
    (node.root / "pending" / "files" / NAME).write_text(json.dumps(fields))
    if was_renamed:
        staged.replace(node.path)
    monkeypatch.delattr(os, "preadv")
    node.restart()
    assert node.shelf.manifests() == [new if was_renamed else old]
    assert not list((node.root / "pending" / "files").iterdir())


@pytest.mark.parametrize("coded", [False, True])
def test_a_version_that_is_finished_late_never_replaces_a_newer_one(tmp_path, coded):
    node = Keeper(tmp_path, coded=coded)
    late = node.fill(node.next(BASE), BASE, "whole")
    newer = node.take(NEXT, "whole")
    stored = node.path.read_bytes()
    assert late.commit()
    assert node.path.read_bytes() == stored and node.shelf.held(NAME) == newer
    assert late.derive((1, 0), 2) >= 2  # it still serves those who wait for it
    node.restart()
    assert node.shelf.manifests() == [newer] and node.workspace(newer).inspect()


def test_an_older_version_with_the_same_bytes_does_not_turn_the_record_back(node):
    older, newer = node.take(BASE), node.take(BASE)
    assert node.workspace(older).inspect() and node.shelf.held(NAME) == newer


@pytest.mark.parametrize("first", [None, "old"])
def test_at_another_place_a_removal_takes_only_what_the_node_has_had_there(tmp_path, first):
    node = Keeper(tmp_path / "node", into=first and tmp_path / first)
    versions = [node.take(b"ours", name=name) for name in ("foreign", "moved", "updated")]
    (new := tmp_path / "new").mkdir()
    (new / "foreign").write_bytes(b"theirs")
    (new / "moved").write_bytes(b"ours")
    node = Keeper(node.root, into=new)
    assert [node.workspace(each).inspect() for each in versions] == [False, True, False]
    node.take(b"newer", name="updated")
    node.restart()
    for each in versions:
        node.remove(each.name)
    assert names_in(new) == [".sketchcast", "foreign"]


async def test_a_replica_forgets_the_versions_of_another_fleet_and_keeps_their_files(node):
    node.version = 8
    node.take(BASE, signature=b"former")
    kept = node.take(b"signed", name="kept", signature=b"present")
    notary = Mock(verify=lambda _, signature: signature == b"present")
    replica = Node(DataFolder(node.root), "r", None, Storage(), notary=notary)
    await replica._open_shelf(Mock(role="terminal"))
    node.shelf, node.version = replica.shelf, 0
    assert node.shelf.manifests() == [kept] and node.path.read_bytes() == BASE
    first = node.take(NEXT, signature=b"present")
    assert node.shelf.held(NAME) == first and node.path.read_bytes() == NEXT
