import re
import shutil
import subprocess
from pathlib import Path

import pytest

from _sketchcast_coordinator.commands import program
from tests.fleet.harness import unavailable

UNITS = Path(__file__).parents[2] / "deploy" / "systemd"


@pytest.mark.parametrize("command", ["serve", "join"])
def test_systemd_has_no_complaint_and_the_command_knows_every_variable(command):
    unit = UNITS / f"sketchcast-{command}.service"
    text = unit.read_text()
    assert f"sketchcast {command}\n" in text
    known = {parameter.envvar for parameter in program.get_command(None, command).params}
    assert set(re.findall(r"SKETCHCAST_\w+", text)) <= known
    if not shutil.which("systemd-analyze"):
        unavailable("systemd-analyze is not installed")
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0 and unit.name not in done.stderr, done.stderr
