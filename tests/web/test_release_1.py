"""Release 1.0's client with today's daemons, and the other way round. It comes from git."""

import io
import json
import random
import subprocess
import sysconfig
import tarfile
from pathlib import Path

import pytest

from tests.integration.harness import ENV, rewrite_pages, run
from tests.web.hosts import Hosts

pytestmark = pytest.mark.slow

RELEASE = "a6ac2b9"
CONTENT = random.Random(0).randbytes(2 << 20)


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """Its sources, and an environment in which they are the program."""
    top = tmp_path_factory.mktemp("release")
    archive = subprocess.run(
        ["git", "-C", Path(__file__).parents[2], "archive", RELEASE], capture_output=True
    )
    if archive.returncode:
        pytest.skip("this checkout lacks the history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(top, filter="data")
    for part in ("node", "coordinator"):
        (top / "sketchcast" / f"_{part}").symlink_to(top / part)
    return top, ENV | {"PYTHONPATH": str(top)}


def test_its_client_publishes_and_reads_the_status(release, hosts, url, name, tmp_path):
    (path := tmp_path / name).write_bytes(CONTENT + bytes(100_000))
    answer = json.loads(run("publish", path, "--url", url, "--json", env=release[1]).stdout)
    assert "uploaded" not in answer and answer["version"] == 1
    assert hosts.copy("t", name).read_bytes() == path.read_bytes()
    assert name[:20] in run("status", "--url", url, env=release[1]).stdout


def test_its_daemons_take_files_and_the_rest_is_refused_clearly(release, tmp_path):
    top, env = release
    coding = top / "node" / "coding"
    build = "cc", "-O1", "-shared", "-fPIC", f"-I{sysconfig.get_path('include')}"
    subprocess.run([*build, "-o", coding / "_native.abi3.so", *coding.glob("csrc/*.c")], check=True)
    own = ENV | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    (path := tmp_path / "folder" / "file").parent.mkdir()
    with Hosts(tmp_path, env=env) as hosts:
        for url in hosts.urls["s"], hosts.urls["c"]:
            for content in b"small", CONTENT, rewrite_pages(CONTENT, 1):
                path.write_bytes(content)
                run("publish", path, "--url", url)
                assert hosts.copy("t", "file").read_bytes() == content
            for command in (
                ("publish", path.parent),
                ("publish", path, "--wait=none"),
                ("remove", "file"),
            ):
                refusal = run(*command, "--url", url, env=own, check=False)
                assert refusal.returncode and "too old" in refusal.stderr, refusal.stderr
