"""Runs the commands of docs/tutorial.md, with nothing changed but the ports."""

import os
import re
import shlex
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from _sketchcast_coordinator.local.ports import free_port
from tests.fleet.harness import home_environment
from tests.integration.harness import PROGRAM

TUTORIAL = Path(__file__).parents[2] / "docs" / "tutorial.md"


@pytest.mark.slow
def test_the_tutorial_ends_with_services_that_follow_each_version(tmp_path):
    script = "".join(re.findall(r"```sh\n(.*?)```", TUTORIAL.read_text(), re.DOTALL))
    for port in ("8081", "8082"):
        script = re.sub(rf"\b{port}\b", str(free_port()), script)
    (program := tmp_path / "sketchcast").write_text(f'#!/bin/sh\nexec {shlex.join(PROGRAM)} "$@"\n')
    program.chmod(0o755)
    env = home_environment(tmp_path)
    env |= {"PATH": f"{tmp_path}:{env['PATH']}", "SKETCHCAST_PORT": str(free_port())}
    with (tmp_path / "output").open("w") as output:
        shell = subprocess.Popen(
            ["sh", "-ec", script],
            cwd=tmp_path,
            env=env,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        status = shell.wait(150)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
        print(said := (tmp_path / "output").read_text())
    assert status == 0
    answers = [line for line in said.splitlines() if line.isdigit() or "someone" in line]
    assert answers == ["8", "8", "1250", "1250", "someone is behind", "999"]
