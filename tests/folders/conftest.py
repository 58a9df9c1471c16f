import pytest

from _sketchcast_node.store.trees import folder_copy, patrol


@pytest.fixture(autouse=True)
def patrol_by_hand(monkeypatch):
    """Tests take the patrol's steps themselves, and wait for no grace."""
    monkeypatch.setattr(patrol.Patrol, "nudge", lambda self: None)
    monkeypatch.setattr(folder_copy, "GRACE_SECONDS", 0)


@pytest.fixture(params=["small", "large"])
def any_size(request, monkeypatch):
    """A small tree is laid out afresh, and a large one is brought forward."""
    if request.param == "large":
        monkeypatch.setattr(folder_copy, "LARGE_ENTRIES", 0)
    return request.param
