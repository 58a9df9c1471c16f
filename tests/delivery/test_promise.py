"""The checks that every scenario relies on do fail when the promise is broken."""

from types import SimpleNamespace

import pytest

from tests.delivery.promise import Promise, Published


@pytest.fixture
def promise():
    promise = Promise(["t"])
    promise.versions += [b"first", b"second", b"third"]
    promise.check_copy("t", b"second")
    return promise


@pytest.mark.parametrize(
    ("content", "fault"), [(b"other", "never published"), (b"first", "gone back"), (None, "lost")]
)
def test_a_wrong_copy_is_noticed(promise, content, fault):
    with pytest.raises(AssertionError, match=fault):
        promise.check_copy("t", content)


def test_an_early_acknowledgement_is_noticed(promise):
    promise.publications.append(Published(7, b"third", "all"))
    promise.check_acknowledgements()
    promise.note_outcome(7, SimpleNamespace(error=None))
    with pytest.raises(AssertionError, match="lacks an acknowledged version"):
        promise.check_acknowledgements()
