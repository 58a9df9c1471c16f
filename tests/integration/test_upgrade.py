"""The first release, taken from the repository's history, meets this one."""

import io
import json
import random
import shutil
import subprocess
import sysconfig
import tarfile
from pathlib import Path

import pytest

from tests.integration.harness import ENV, eventually, rewrite_pages, run
from tests.integration.machines import COORDINATOR, Machines
from tests.integration.networks import network

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("cc"), reason="needs cc")]

FIRST_RELEASE = "a6ac2b9"
CHAIN = network("s>r r>t", "t", caches=["r", "t"])
FIRST = random.Random(0).randbytes(1 << 20)
SECOND = rewrite_pages(FIRST, 2)


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    """An environment in which `sketchcast` is the first release, laid out as its wheel was."""
    command = ["git", "archive", FIRST_RELEASE, "sketchcast", "node", "coordinator"]
    try:
        archive = subprocess.check_output(command, cwd=Path(__file__).parents[2])
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("needs git and the repository's history")
    site = tmp_path_factory.mktemp("old")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(site, filter="data")
    for part in ("node", "coordinator"):
        (site / part).rename(site / "sketchcast" / f"_{part}")
    coding = site / "sketchcast" / "_node" / "coding"
    options = "-shared", "-fPIC", "-O1", "-I", sysconfig.get_path("include")
    sources = coding.glob("csrc/*.c")
    subprocess.run(["cc", *options, *sources, "-o", coding / "_native.abi3.so"], check=True)
    env = ENV | {"PYTHONPATH": str(site)}
    assert "--check" not in run("status", "--help", env=env).stdout
    return env


def test_a_cluster_is_upgraded_one_daemon_at_a_time(old, tmp_path):
    with Machines(tmp_path, CHAIN, "s r t") as machines:

        def upgrade(name):
            machines.stop(name)
            machines.start(name)

        def error_of(node):
            return machines.status()["nodes"][node]["error"] or ""

        machines.start("s", "r", "t", COORDINATOR, env=old)
        plan = machines.when(lambda status: status["ready"])["plan"]
        machines.publish("file", FIRST)
        machines.publish("file", SECOND)

        upgrade("r")  # between an old tail and an old head, and under an old coordinator
        eventually(lambda: "upgrade sketchcast on s" in machines.log("r"))
        eventually(lambda: "upgrade sketchcast on t" in machines.log("t"))
        eventually(lambda: "upgrade it" in error_of("r"))
        upgrade(COORDINATOR)
        eventually(lambda: "upgrade sketchcast on s" in error_of("r"))
        eventually(lambda: all("older release; upgrade" in error_of(node) for node in "st"))
        upgrade("s")
        upgrade("t")

        status = machines.when(lambda status: status["ready"] and status["current"])
        assert status["plan"] == plan | {"without": []}
        for node in "srt":
            eventually(lambda node=node: machines.status(node)["files"][0]["state"] == "current")
            assert machines.status(node)["files"][0]["version"] == 2
            assert all(link["received"] < 5000 for link in machines.status(node)["links"])

        published = machines.publish("file", third := rewrite_pages(SECOND, 2, seed=1))
        assert published["version"] == 3 and machines.holds("file", third, "t")
        assert all(link["bytes"] < len(third) / 10 for link in published["links"])

        (tmp_path / "file").write_bytes(fourth := b"shifted" + third)
        done = run("publish", tmp_path / "file", "--json", "--url", machines.url, env=old)
        assert json.loads(done.stdout)["version"] == 4 and machines.holds("file", fourth, "t")
        assert "terminal" in run("status", "--url", machines.url, env=old).stdout


def test_a_patch_of_the_first_release_applies(old, tmp_path):
    (tmp_path / "new").write_bytes(SECOND)
    (tmp_path / "copy").write_bytes(FIRST)
    run("sketch", tmp_path / "new", "--budget=2%", "-o", tmp_path / "patch", env=old)
    run("apply", tmp_path / "patch", tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == SECOND
