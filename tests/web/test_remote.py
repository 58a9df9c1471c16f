"""A publisher on a machine of its own, a network namespace, which reaches `serve` over TLS."""

import json
import os
import random
import shutil
from contextlib import closing

import pytest

from tests.fleet.harness import Fleet, Lan
from tests.integration.harness import rewrite_pages

pytestmark = pytest.mark.slow

RANDOM = random.Random(0).randbytes(16 << 20)
TEXT = "".join(f"line {number % 999}\n" for number in range(500_000)).encode()


def test_files_and_folders_cost_what_changed_from_another_machine(tmp_path):
    (top := tmp_path / "site").mkdir()
    with closing(Lan()) as lan, Fleet(tmp_path, lan=lan) as fleet:
        publisher, source = fleet.daemon("publisher"), fleet.source
        env = {
            "SKETCHCAST_URL": fleet.url,
            "SKETCHCAST_TOKEN": (source.folder / ".config/sketchcast/token").read_text(),
            "SKETCHCAST_TLS_CA": os.fspath(source.data / "fleet" / "authority.crt"),
        }

        def cost(path):
            """By the count of the source's network device, with all headers."""
            before = source.machine.received_bytes()
            answer = json.loads(publisher.run("publish", path, "--json", env=env).stdout)
            received = source.machine.received_bytes() - before
            assert answer["uploaded"] < received
            return received

        (path := top / "file").write_bytes(RANDOM + TEXT)
        assert cost(path) < 1.1 * len(RANDOM)
        path.write_bytes(content := rewrite_pages(RANDOM, 4) + TEXT)
        assert cost(path) < len(content) / 200
        assert source.copy("file") == content

        assert cost(top) < 1.1 * len(RANDOM)
        shutil.move(path, top / "renamed")
        assert cost(top) < 20_000
        assert source.copy("site/renamed") == content

        refusal = publisher.run("publish", top, env=env | {"SKETCHCAST_TOKEN": "no"}, check=False)
        assert "token is wrong" in refusal.stderr
