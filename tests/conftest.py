"""Keeps collection cheap, since every worker of a parallel run collects all tests.

For the same reason, test modules import galois, cvxpy and the like only where they use them.
"""

import gc

import pytest


def pytest_ignore_collect(collection_path, config):
    """`make test` does not import a module that is slow throughout, nor install what it needs."""
    if config.option.markexpr == "not docker and not slow" and collection_path.suffix == ".py":
        return "pytestmark = pytest.mark.slow" in collection_path.read_text().splitlines() or None
    return None


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What is imported stays, so the garbage collector need not go through it again and again."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()
