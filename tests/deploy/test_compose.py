import re
from pathlib import Path

import pytest
import yaml  # the reader of Compose 1.29

from _sketchcast_coordinator.deploy.container import split_topology
from _sketchcast_coordinator.deploy.text import block
from _sketchcast_coordinator.topology.reading import load_topology, parse_topology
from tests.deploy.networks import ODD_NAMES, chain, deploy, expand, generate, save

ROOT = Path(__file__).parents[2]


def test_the_top_level_file_is_the_generators_output():
    remedy = "run: sketchcast deploy compose cdn -o docker-compose.yml"
    assert (ROOT / "docker-compose.yml").read_text() == generate("compose", "cdn"), remedy


def test_every_container_is_checked_restarted_unprivileged_and_has_its_own_volume():
    document = yaml.safe_load(generate("compose", "cdn"))
    assert not {"name", "version", "networks"} & set(document)
    assert len(document["services"]) == 9 + 2
    for name, service in document["services"].items():
        assert service["restart"] == "unless-stopped"
        assert service["healthcheck"]["test"]
        assert service["user"] == "10001:10001"
        assert service["volumes"] == [f"{name}:/data", "token:/token"]
        assert name in document["volumes"]
        assert service["environment"]["SKETCHCAST_TOKEN"] == "${SKETCHCAST_TOKEN:-}"


def test_ports_count_up_on_loopback_and_the_link_follows():
    services = yaml.safe_load(generate("compose", "cdn", "--port", 9000))["services"]
    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert ports == [f"127.0.0.1:{port}:8700" for port in range(9000, 9010)]
    assert "--dashboard=http://127.0.0.1:9000" in services["feeder"]["command"]


def test_one_service_builds_on_the_dockerfiles_own_bases_and_none_pulls():
    services = yaml.safe_load(generate("compose", "cdn"))["services"]
    assert {(s["image"], s["pull_policy"]) for s in services.values()} == {
        ("sketchcast:local", "never")
    }
    build = services.pop("coordinator")["build"]
    assert all("build" not in s and s["depends_on"] == ["coordinator"] for s in services.values())
    defaults = re.findall(r"^ARG (\w+)=(.+)", (ROOT / build["dockerfile"]).read_text(), re.M)
    assert build["args"] == {name: f"${{SKETCHCAST_{name}:-{base}}}" for name, base in defaults}


def test_a_named_image_needs_no_checkout():
    services = yaml.safe_load(generate("compose", "cdn", "--image", "team/cast:1.0"))["services"]
    for service in services.values():
        assert service["image"] == "team/cast:1.0"
        assert not {"build", "pull_policy"} & set(service)


def test_odd_names_stay_text(tmp_path):
    path = save(chain(ODD_NAMES), tmp_path)
    services = yaml.safe_load(generate("compose", path))["services"]
    coordinator, feeder = services.pop("coordinator"), services.pop("feeder")
    assert [expand(s["command"][1]) for s in services.values()] == [
        f"--name={name}" for name in ODD_NAMES
    ]
    assert [expand(argument) for argument in coordinator["command"][1:]] == [
        f"--node={name}=http://{host}:8700" for name, host in zip(ODD_NAMES, services, strict=True)
    ]
    assert f"--source=http://{next(iter(services))}:8700" in feeder["command"]
    embedded = expand(coordinator["environment"]["TOPOLOGY"])
    assert parse_topology(embedded.encode(), "embedded") == load_topology(path)


def test_a_large_topology_is_split_into_variables_that_linux_takes():
    text = "links:\n" + "".join(f"  - {{from: é{i}, to: é{i + 1}}}\n" for i in range(10_000))
    lines = (f"{name}: {block(part, 2)}\n" for name, part in split_topology(text).items())
    variables = yaml.safe_load("".join(lines))
    assert list(variables) == ["TOPOLOGY", "TOPOLOGY_2", "TOPOLOGY_3", "TOPOLOGY_4"]
    assert "".join(variables.values()) == text
    assert all(len(part.encode()) < 128_000 for part in variables.values())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["compose", "cdn", "--port", "65527"], "--port of at most 65526"),
        (["compose", "cdn", "--image", "a b"], "is not like"),
        (["compose", "cnd"], "no such file"),
        (["kubernetes", "cdn", "--storage", "10GB"], "10Gi"),
        (["kubernetes", "cdn", "--storage", "0Gi"], "10Gi"),
    ],
)
def test_a_refusal_leaves_the_output_alone(tmp_path, arguments, message):
    output = tmp_path / "out.yaml"
    output.write_text("before")
    result = deploy(*arguments, "-o", output)
    assert result.exit_code != 0
    assert message in result.stderr
    assert output.read_text() == "before"


def test_the_topology_is_not_overwritten(tmp_path):
    path = save(chain("st"), tmp_path)
    assert "would overwrite" in deploy("compose", path, "-o", path).stderr
    assert load_topology(path).nodes == ("s", "t")
