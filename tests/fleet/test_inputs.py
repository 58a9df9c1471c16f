"""What people type, and what earlier releases stored."""

import json
import shutil
from pathlib import Path
from unittest.mock import Mock

import pytest
from click.testing import CliRunner

from _sketchcast_coordinator.client import access
from _sketchcast_coordinator.commands import program
from _sketchcast_coordinator.commands._fleet import _parse_rate
from _sketchcast_coordinator.commands.serve import _greeting
from _sketchcast_coordinator.service.fleet import roster
from _sketchcast_coordinator.service.fleet.addresses import find_addresses
from _sketchcast_coordinator.service.fleet.app import Welcome, _first_invite
from _sketchcast_coordinator.service.fleet.registry import Registry
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.trust import certificates
from _sketchcast_node.trust.enrolment import Application
from _sketchcast_node.trust.invites import invite_id, parse_invite
from _sketchcast_node.trust.membership import ReplicaFolder, Settings, relay_address

# Its keys were made for this fixture, and guard nothing.
STORED = Path(__file__).parents[1] / "data" / "v2" / "fleet"


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    for variable in ("TOKEN", "TOKEN_FILE", "TLS_CA", "URL", "INVITE", "DATA"):
        monkeypatch.delenv(f"SKETCHCAST_{variable}", raising=False)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "share"))


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED, tmp_path / "stored")


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        ("2MB/s", 2_000_000),
        ("2 MBps", 2_000_000),
        ("500k", 500_000),
        ("1.5MiB", 3 << 19),
        ("100Mbit/s", 12_500_000),
        ("8 Mbps", 1_000_000),
        ("8Mb/s", 1_000_000),
        ("40000", 40_000),
        ("0", None),
    ],
)
def test_rates(text, rate):
    assert _parse_rate(None, None, text) == rate


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["join"], "has not joined a fleet"),
        (["join", "sc1-abc"], "mistyped"),
        (["join", "--bwlimit", "fast"], "not a rate"),
        (["join", "--bwlimit", "500"], "at least 10kB/s"),
        (["join", "--relay", "8701"], "such as 10.0.0.7:8701"),
        (["join", "--relay", "host:70000"], "from 1 to 65535"),
        (["join", "--name", "a/b"], "holds a slash"),
        (["join", "--only", "site/*.html"], "hold no slash"),
        (["join", "--only", "x" * 2000], "1500 bytes"),
        (["serve", "--advertise", "https://host/path"], "with no path"),
        (["serve", "--advertise", "0.0.0.0"], "others can dial"),
        (["invite", "--expires", "soon"], "such as 30m"),
        (["invite", "--uses", "0"], "not in the range"),
        (["invite", "--withdraw", "sc1-abc"], "mistyped"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_made(tmp_path, arguments, cause):
    result = CliRunner().invoke(program, arguments)
    assert result.exit_code in (1, 2) and cause in result.output
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("host", "advertise", "url"),
    [
        ("127.0.0.1", None, "http://127.0.0.1:9"),
        ("::1", None, "http://[::1]:9"),
        ("10.0.0.1", None, "https://10.0.0.1:9"),
        ("0.0.0.0", "Files.example", "https://files.example:9"),
        ("0.0.0.0", "http://files.example:8/", "https://files.example:8"),
        ("127.0.0.1", "https://files.example", "https://files.example:443"),
    ],
)
def test_the_url_that_serve_gives_out(host, advertise, url):
    assert find_addresses(host, advertise).public_url(9) == url


def test_relay_addresses():
    assert relay_address("https://relay.example:1/") == ("relay.example", 1)
    assert relay_address(":8701") == ("", 8701)


def test_a_recorded_token_goes_only_to_its_own_url(stored, monkeypatch):
    shutil.copytree(stored / "config", stored.parent / "config")
    url = "https://127.0.0.1:8700"
    assert access.default_url() == url
    assert "token-of-the-fixture" in str(vars(access.connect(url)))
    for other in ("https://127.0.0.1:8701", "http://127.0.0.1:8700"):
        with pytest.raises(SketchcastError, match="no token"):
            access.connect(other)
    monkeypatch.setenv("SKETCHCAST_TOKEN", "chosen")
    assert "Bearer chosen" in str(vars(access.connect(url)))
    access.forget(url, is_fallback=False)
    assert access.default_url() is None


@pytest.mark.parametrize(("port", "stays"), [(8700, False), (9000, False), (9001, True)])
def test_up_ends_the_default_of_serve_only_if_it_takes_its_place(port, stays):
    access.remember([url := "https://127.0.0.1:9000"], "token", "")
    access.forget(f"http://127.0.0.1:{port}", is_fallback=port == 8700)
    assert access.default_url() == (url if stays else None)


async def test_the_stored_fleet_still_knows_its_members_invites_and_revocations(stored):
    registry, folder = Registry(stored / "source", []), ReplicaFolder(stored / "replica")
    membership, invite = folder.load(), parse_invite((stored / "invite.txt").read_text())
    assert membership.fleet == invite.fleet == registry.fleet
    assert membership.settings == Settings(
        into=Path("/srv/data"), run="true", relay=":8701", only=("m-*",), bwlimit=10**6
    )
    assert registry.roster.invites[invite_id(invite.secret)].uses_left == 1
    assert [revocation.name for revocation in registry.roster.revoked.values()] == ["west"]
    request = certificates.signing_request(folder.key())
    assert (await registry.admit(Application(name="east", request=request))).name == "east"
    assert folder.identity.stat().st_mode & 0o777 == 0o600  # a checkout does not keep that


def test_a_later_format_and_the_wrong_kind_of_folder_are_refused(stored):
    with pytest.raises(SketchcastError, match="belongs to `sketchcast serve`"):
        ReplicaFolder(stored / "source")
    with pytest.raises(SketchcastError, match="belongs to `sketchcast join`"):
        Registry(stored / "replica", [])
    path = stored / "replica" / "fleet" / "membership.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 2}))
    with pytest.raises(SketchcastError, match="upgrade sketchcast"):
        ReplicaFolder(stored / "replica").load()


async def test_a_source_with_no_room_for_an_invite_greets_without_one(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(roster, "MAX_INVITES", 1)
    registry, addresses = Registry(tmp_path, ()), Mock(public_url=lambda _: "http://127.0.0.1:1")
    for has_room in True, False:
        facts = Welcome(1, await _first_invite(registry, "127.0.0.1:1"), tmp_path)
        greeting = _greeting(addresses, facts, "token", is_advertised=False)
        assert greeting.startswith("ready: ") and ("sketchcast join" in greeting) == has_room
    assert "withdraw some" in caplog.text
