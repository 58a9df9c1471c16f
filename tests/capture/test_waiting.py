from unittest.mock import Mock

import pytest

from _sketchcast_coordinator.client.api import UnreachableError
from _sketchcast_coordinator.client.publishing import _Waiting
from _sketchcast_node.protocol.rest import Published


def polls_survived(*replies):
    waiting = _Waiting(Mock(request=Mock(side_effect=replies)), "name", Mock(), lambda: False)
    assert waiting() and waiting()  # which ask nothing
    count = 0
    with pytest.raises(UnreachableError):
        while waiting():
            count += 1
    return count


def test_one_dropped_poll_is_forgiven_but_not_two_in_a_row_nor_silence():
    dropped, silent = UnreachableError("closed"), UnreachableError("timed out")
    silent.__cause__ = TimeoutError()
    assert polls_survived(dropped, {"under_way": []}, dropped, dropped) == 3
    assert polls_survived(silent) == 0


def test_the_version_before_is_not_taken_for_the_one_that_was_sent():
    entry = {"name": "name", "terminals": {"a": 100, "b": 0}}
    replies = [{"under_way": [entry | {"version": n, "digest": f"0{n}"}]} for n in (1, 2)]
    waiting = _Waiting(Mock(request=Mock(side_effect=replies)), "name", Mock(), lambda: True, b"\2")
    assert [waiting() for _ in range(4)] == [True, True, True, False]
    answer = waiting.so_far(Mock(digest=b"\2"))
    assert answer["version"] == 2
    assert answer.keys() == {*Published.model_fields, "uploaded"}  # as in any other answer
