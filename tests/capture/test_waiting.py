from unittest.mock import Mock

import pytest

from _sketchcast_coordinator.client.api import UnreachableError
from _sketchcast_coordinator.client.publishing import _Waiting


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
