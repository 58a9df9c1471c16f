import os

import pytest

from tests.store.support import Keeper


@pytest.fixture(autouse=True)
def small_files_count_as_large(monkeypatch):
    monkeypatch.setattr("_sketchcast_node.store.retired.SMALLEST_BYTES", 1)
    monkeypatch.setattr("_sketchcast_node.store.sketches._FEWEST_BLOCKS", 1)


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.fixture
def node(tmp_path):
    return Keeper(tmp_path / "node")
