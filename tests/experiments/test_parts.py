"""The workload, the checks on it, and the command's refusals."""

import importlib.util
from itertools import pairwise

import pytest
from click.testing import CliRunner

from _sketchcast_coordinator.commands import program
from _sketchcast_coordinator.research.experiments.delivery import frames, verify
from _sketchcast_coordinator.research.experiments.optima import counterexample, examine
from _sketchcast_node.coding.layout import BLOCK_BYTES
from _sketchcast_node.errors import SketchcastError

pytestmark = pytest.mark.slow


def test_each_version_rewrites_exactly_the_allowed_blocks():
    versions = list(frames(blocks=50, changed=3, count=5))
    assert [len(version) for version in versions] == [50 * BLOCK_BYTES] * 5
    for old, new in pairwise(versions):
        spans = (slice(at, at + BLOCK_BYTES) for at in range(0, len(old), BLOCK_BYTES))
        assert sum(old[span] != new[span] for span in spans) == 3


def test_a_wrong_replica_ends_the_experiment(tmp_path):
    for terminal, content in (("t1", b"right"), ("t2", b"wrong")):
        (tmp_path / terminal / "files").mkdir(parents=True)
        (tmp_path / terminal / "files" / "frame").write_bytes(content)
    with pytest.raises(SketchcastError, match="t2 differs from version 7"):
        verify(tmp_path, ["t1", "t2"], b"right", 7)


def test_a_placement_that_one_flip_improves_is_no_local_optimum():
    assert not examine(counterexample(), ("3", "t1"))[1]


@pytest.mark.parametrize("library", ["cvxpy", "matplotlib"])
def test_a_missing_library_names_the_extra_before_any_work(library, tmp_path, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda n: None if n == library else find(n))
    outcome = CliRunner().invoke(program, ["experiments", "--out", str(tmp_path / "out")])
    assert outcome.exit_code == 1
    assert f"need {library};" in outcome.stderr
    assert "sketchcast[research]" in outcome.stderr
    assert not (tmp_path / "out").exists()


def test_a_folder_that_cannot_be_made_is_refused_before_any_work(tmp_path):
    (tmp_path / "file").touch()
    outcome = CliRunner().invoke(program, ["experiments", "--out", str(tmp_path / "file" / "out")])
    assert outcome.exit_code == 1
    assert outcome.stderr.startswith("Error: cannot write to")
