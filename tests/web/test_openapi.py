"""Schemathesis drives both daemons from their own OpenAPI documents."""

import subprocess
import sys

import pytest

from tests.integration.harness import ENV, TOKEN, rest
from tests.web.hosts import Hosts

CHECKS = (
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_schema_conformance",
    "ignored_auth",
)


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    """A cluster of its own, since any of its settings and files may be changed."""
    with Hosts(tmp_path_factory.mktemp("hosts")) as hosts:
        rest(hosts.urls["s"] + "/v1/files/0", "PUT", b"the name that is tried first")
        yield hosts


@pytest.mark.slow
@pytest.mark.parametrize("which", "tsc")
def test_no_request_is_a_server_error_and_every_answer_has_its_schema(hosts, which, tmp_path):
    done = subprocess.run(
        [
            *(sys.executable, "-m", "schemathesis.cli", "run", hosts.urls[which] + "/openapi.json"),
            *("--header", f"Authorization: Bearer {TOKEN}", "--checks", ",".join(CHECKS)),
            *("--seed=1", "--max-examples=15", "--phases=examples,coverage,fuzzing"),
            *("--generation-database=none", "--request-timeout=60", "--no-color"),
            "--suppress-health-check=all",
        ],
        cwd=tmp_path,
        env=ENV,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Traceback" not in (hosts.folder / f"{which}.log").read_text()
