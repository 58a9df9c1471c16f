"""Format 1 of listings and of the index, as frozen in tests/data/v2/folders."""

import json
import shutil
from pathlib import Path

import pytest

from _sketchcast_node.alignment.dialogue import Question
from _sketchcast_node.store.shelf import DiskShelf
from _sketchcast_node.store.trees import index
from _sketchcast_node.store.trees.survey import NOTHING
from tests.folders.kit import answerer_of, deliver, listing_of, read_tree, tree_of, write_tree

FROZEN = Path(__file__).parent.parent / "data/v2/folders"
INDEX = "work/trees/site/index"
TREE = tree_of(
    {
        "index.html": b"<p>home</p>\n" * 20,
        "same.html": b"<p>home</p>\n" * 20,
        "bin/run": ("file", 0o755, b"#!/bin/sh\n"),
        "bin/empty": b"",
        "private": ("folder", 0o700),
        "latest": ("link", b"/absolute/target"),
        b"odd/\xff\n": b"name",
    }
)


def test_a_stored_folder_is_served_and_updated(tmp_path):
    shutil.copytree(FROZEN / "node", tmp_path / "node")
    write_tree(tmp_path / "node/files/site", TREE)
    shelf = DiskShelf(tmp_path / "node", coded=False)
    (manifest,) = shelf.manifests()
    assert (manifest.kind, manifest.digest) == ("folder", listing_of(TREE).digest)
    assert not deliver(shelf, "site", TREE, manifest.stamp.version).questions
    deliver(shelf, "site", newer := TREE | tree_of({"new": b"file"}), manifest.stamp.version + 1)
    assert read_tree(shelf.folder / "site") == newer


def test_the_index_is_read_and_written_as_before(tmp_path):
    survey = index.load(FROZEN / "node" / INDEX)
    assert survey.listing.folders == listing_of(TREE).folders
    index.save(survey, tmp_path / "index")
    assert (tmp_path / "index").read_bytes() == (FROZEN / "node" / INDEX).read_bytes()


@pytest.mark.parametrize("at", [0, 20, 26, 40, 300, -1])
def test_a_damaged_index_is_ignored(tmp_path, at):
    stored = bytearray((FROZEN / "node" / INDEX).read_bytes())
    (tmp_path / "cut").write_bytes(stored[:at])
    stored[at] ^= 0x40
    (tmp_path / "flipped").write_bytes(stored)
    assert index.load(tmp_path / "cut") is index.load(tmp_path / "flipped") is NOTHING


def test_the_questions_of_a_folder_keep_their_answers():
    frozen, answerer = json.loads((FROZEN / "answers.json").read_text()), answerer_of(TREE)
    assert {q: answerer.answer(Question(bytes.fromhex(q), 99)).hex() for q in frozen} == frozen
