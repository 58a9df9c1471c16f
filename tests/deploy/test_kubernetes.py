import pytest
import yaml

from _sketchcast_coordinator.commands import program
from _sketchcast_coordinator.topology.reading import load_topology, parse_topology
from _sketchcast_node.trust.membership import relay_address
from tests.deploy.networks import ODD_NAMES, chain, expand, generate, save


def manifests(*arguments):
    return list(yaml.safe_load_all(generate("kubernetes", *arguments)))


def of_kind(documents, kind):
    return {d["metadata"]["name"]: d for d in documents if d["kind"] == kind}


def pod(stateful_set):
    return stateful_set["spec"]["template"]["spec"]


def test_manifests_follow_the_strict_schema(tmp_path):
    import kubernetes_validate

    version = "1.30"
    documents = manifests(save(chain(["NO", "$x: é"]), tmp_path))
    assert len(documents) == 6
    for document in documents:
        assert kubernetes_validate.validate(document, version, strict=True) == version
    pod(documents[-1])["containers"][0]["livenessProb"] = {}
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(documents[-1], version, strict=True)


def test_each_address_is_the_stable_name_of_that_nodes_pod(tmp_path):
    path = save(chain(ODD_NAMES), tmp_path)
    documents = manifests(path)
    sets = of_kind(documents, "StatefulSet")
    arguments = pod(sets.pop("sketchcast-coordinator"))["containers"][0]["args"]
    headless = of_kind(documents, "Service")["sketchcast"]["spec"]
    assert headless["clusterIP"] == "None"
    for node, address, (name, each) in zip(ODD_NAMES, arguments[2:], sets.items(), strict=True):
        spec = each["spec"]
        assert expand(address) == f"--node={node}=http://{name}-0.{spec['serviceName']}:8700"
        assert expand(pod(each)["containers"][0]["args"][1]) == f"--name={node}"
        assert spec["selector"]["matchLabels"] == spec["template"]["metadata"]["labels"]
        assert headless["selector"].items() <= spec["selector"]["matchLabels"].items()
    assert len({str(each["spec"]["selector"]) for each in sets.values()}) == len(ODD_NAMES)
    text = of_kind(documents, "ConfigMap")["sketchcast-topology"]["data"]["topology.yaml"]
    assert parse_topology(text.encode(), "embedded") == load_topology(path)


def test_pods_have_probes_a_volume_and_the_token_from_a_secret_that_is_not_written(monkeypatch):
    monkeypatch.setenv("SKETCHCAST_TOKEN", "keep-me-out")
    documents = manifests("cdn", "--image", "team/cast:1.0", "--storage", "3Gi")
    assert "keep-me-out" not in str(documents)
    assert not of_kind(documents, "Secret")
    sets = of_kind(documents, "StatefulSet")
    assert len(sets) == 10
    for name, each in sets.items():
        [container], [claim] = pod(each)["containers"], each["spec"]["volumeClaimTemplates"]
        assert container["image"] == "team/cast:1.0"
        assert pod(each)["securityContext"]["runAsNonRoot"]
        for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
            assert container[probe]["httpGet"] == {"path": "/healthz", "port": "http"}
        volumes = {volume["name"]: volume for volume in pod(each)["volumes"]}
        assert volumes["token"]["secret"] == {"secretName": "sketchcast-token"}
        mounts = {mount["name"] for mount in container["volumeMounts"]}
        assert mounts == {claim["metadata"]["name"], *volumes}
        size = claim["spec"]["resources"]["requests"]["storage"]
        assert size == ("1Gi" if name == "sketchcast-coordinator" else "3Gi")


def test_a_changed_topology_restarts_the_coordinator_alone(tmp_path):
    before, after = (
        of_kind(manifests(save(chain("srt") | {"rate": rate}, tmp_path)), "StatefulSet")
        for rate in (0.5, 0.6)
    )
    assert [name for name in before if before[name] != after[name]] == ["sketchcast-coordinator"]


def test_a_fleet_is_a_source_and_a_daemon_set_that_joins_from_a_secret():
    import kubernetes_validate

    documents = manifests("--image", "team/cast:1.0")
    for document in documents:
        assert kubernetes_validate.validate(document, "1.30", strict=True) == "1.30"
    service, source, replicas = documents
    assert [d["kind"] for d in documents] == ["Service", "StatefulSet", "DaemonSet"]
    assert service["spec"]["selector"] == source["spec"]["template"]["metadata"]["labels"]
    assert service["spec"]["selector"] != replicas["spec"]["template"]["metadata"]["labels"]
    variables = {}
    for workload in (source, replicas):
        [container] = pod(workload)["containers"]
        command = program.get_command(None, *container["args"])
        own = {v["name"]: v.get("value") or v["valueFrom"] for v in container["env"]}
        assert {n for n in own if n.startswith("SKETCHCAST")} <= {p.envvar for p in command.params}
        variables |= own
    assert variables["SKETCHCAST_ADVERTISE"] == f"https://{service['metadata']['name']}:8700"
    assert variables["SKETCHCAST_INVITE"]["secretKeyRef"]["name"] == "sketchcast-invite"
    for address in ("10.1.2.3", "fd00::7"):
        relay = variables["SKETCHCAST_RELAY"].replace("$(POD_IP)", address)
        assert relay_address(relay) == (address, 8700)
