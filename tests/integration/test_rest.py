"""The routes of both daemons, and their guards."""

import gzip
import json
import os
import random
import signal
import socket
from contextlib import suppress
from urllib.parse import quote

import aiohttp
import jsonschema
import pytest
from blake3 import blake3
from prometheus_client.parser import text_string_to_metric_families

from _sketchcast_node.coding.forms import Form, Rows
from _sketchcast_node.protocol.manifest import Manifest, Stamp
from _sketchcast_node.protocol.messages import VERSIONS, Packet, Shortfall, Step, encode
from tests.integration.harness import ENV, TOKEN, Cluster, by_link, eventually, http, rest, run
from tests.integration.networks import network

CONTENT = random.Random(0).randbytes(3_000_000)
ODD_NODE, ODD_FILE = 'Zürich"<b{x}', '-a "b" <i>{é}%2F?#;\'.gz'
NETWORK = network(f"s>r r>t r>{ODD_NODE}", f"t {ODD_NODE}")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(NETWORK, tmp_path_factory.mktemp("up")) as cluster:
        cluster.publish("file", CONTENT)
        yield cluster


def url_of(cluster, daemon):
    return cluster.urls.get(daemon, cluster.url)


@pytest.mark.parametrize("daemon", ["s", "t", "coordinator"])
def test_responses_match_the_openapi_document(cluster, daemon):
    import openapi_spec_validator

    url = url_of(cluster, daemon)
    document = json.loads(http(url + "/openapi.json", token=None)[2])
    openapi_spec_validator.validate(document)
    assert '"additionalProperties": false' not in json.dumps(document)  # releases may add keys
    bodies = {
        "/v1/files/{name}": CONTENT,
        "/v1/cache": b'{"enabled": true}',
        "/v1/topology": json.dumps(NETWORK).encode(),
    }
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            body = bodies[path] if method == "put" else None
            name = "file" if method == "get" else "other"  # which is published, then removed
            for token in (TOKEN, None, TOKEN[:-1], "é"):
                target = url + path.format(name=name, path="x")
                status, headers, answer = http(
                    target,
                    method.upper(),
                    body and body[: None if token == TOKEN else 99],
                    token=token,
                )
                refused = 404 if "{path}" in path else 200
                if daemon == "t" and method != "get" and "{name}" in path:
                    refused = 405
                assert status == (401 if operation["security"] and token != TOKEN else refused)
                responses = operation["responses"]
                content = responses.get(str(status), responses["default"])["content"]
                if schema := content[headers.get_content_type()].get("schema"):
                    jsonschema.validate(json.loads(answer), document | schema)
    assert {
        p for p, ops in document["paths"].items() if ops.get("get", {}).get("security") == []
    } == {
        "/healthz",
        "/metrics",
        "/openapi.json",
    }


def test_private_routes_need_the_token_too(cluster):
    for url, method in (
        (cluster.urls["s"] + "/internal/config", "PUT"),
        (cluster.urls["s"] + "/internal/activity", "GET"),
        (cluster.urls["s"] + "/peer", "GET"),
        (cluster.url + "/internal/activity", "GET"),
        (cluster.url + "/internal/startup", "GET"),
    ):
        assert http(url, method, token=None)[0] == 401


def test_a_page_of_another_origin_is_refused_even_with_the_token(cluster):
    for url in (cluster.url, cluster.urls["s"]):
        for origin in ("http://127.0.0.1:1", "null", "http://["):
            status, headers, _ = http(url + "/v1/files/x", "PUT", b"x", {"Origin": origin})
            assert status == 403 and "Access-Control-Allow-Origin" not in headers
        assert http(url + "/v1/status", headers={"Origin": url})[0] == 200


def test_the_dashboard_works_behind_a_proxy_that_rewrites_the_host(cluster):
    for status, told in (
        (200, {"X-Forwarded-Host": "board.example:8443"}),
        (200, {"Forwarded": 'for=192.0.2.1;host="board.example:8443"'}),
        (200, {"Host": "board.example"}),
        (200, {"Sec-Fetch-Site": "same-origin"}),
        (403, {"Sec-Fetch-Site": "same-site", "X-Forwarded-Host": "other.example"}),
    ):
        headers = {"Origin": "https://board.example:8443"} | told
        assert http(cluster.url + "/dashboard/key", "POST", headers=headers)[0] == status


def test_a_wrong_method_is_told_the_right_ones(cluster):
    for url, method in (
        (cluster.url + "/v1/status", "DELETE"),
        (cluster.urls["t"] + "/v1/files/file", "PUT"),
    ):
        status, headers, _ = http(url, method, b"x")
        assert (status, headers["Allow"].replace(" ", "")) == (405, "GET,HEAD")


def test_ranges_and_etags(cluster):
    url, etag = cluster.urls["t"] + "/v1/files/file", f'"{blake3(CONTENT).hexdigest()}"'
    for headers, status, body in (
        ({}, 200, CONTENT),
        ({"Range": "bytes=5-2000004"}, 206, CONTENT[5:2000005]),
        ({"Range": "bytes=-7"}, 206, CONTENT[-7:]),
        ({"Range": "bytes=2999990-9999999", "If-Range": etag}, 206, CONTENT[2999990:]),
        ({"Range": "bytes=0-1", "If-Range": '"older"'}, 200, CONTENT),
        ({"If-None-Match": etag}, 304, b""),
        ({"If-None-Match": f'"other", W/{etag}'}, 304, b""),
        ({"If-Match": f'"other", {etag}', "Range": "bytes=5-4"}, 200, CONTENT),
        ({"Range": "bytes=0-0"}, 206, CONTENT[:1]),
        ({"Range": "bytes=-9999999"}, 206, CONTENT),
    ):
        answer = http(url, headers=headers)
        assert (answer[0], answer[1]["ETag"], answer[2]) == (status, etag, body)
    for outside in ("bytes=3000000-", "bytes=-0"):
        assert http(url, headers={"Range": outside})[0] == 416
    for false in ({"If-Match": f"W/{etag}"}, {"If-Match": '"other"', "If-None-Match": etag}):
        assert http(url, headers=false)[0] == 412
    status, headers, _ = http(url, "HEAD", headers={"Range": "bytes=0-1"})
    assert (status, headers["Content-Length"]) == (200, str(len(CONTENT)))
    assert http(url + "x")[0] == http(cluster.urls["r"] + "/v1/files/file")[0] == 404


def test_reported_bytes_are_those_at_the_socket(cluster):
    def counted():
        link = by_link(cluster.status("t"))["r", "t"]
        return link["sent"] + link["received"]

    before = counted()
    reported = by_link(cluster.publish("counted", CONTENT))["r", "t"]["bytes"]
    assert len(CONTENT) < reported == pytest.approx(counted() - before, abs=200)


@pytest.mark.parametrize("daemon", ["s", "coordinator"])
def test_a_compressed_upload_is_published_whole(cluster, daemon):
    content, headers = daemon.encode() * 100_000, {"Content-Encoding": "gzip"}
    url = url_of(cluster, daemon) + "/v1/files/zipped"
    assert http(url, "PUT", gzip.compress(content), headers)[0] == 200
    assert cluster.copy("t", "zipped").read_bytes() == content


def test_names_stay_text(cluster):
    cluster.publish(ODD_FILE, b"text")
    assert cluster.copy(ODD_NODE, ODD_FILE).read_bytes() == b"text"
    url = cluster.urls[ODD_NODE]
    _, headers, body = http(f"{url}/v1/files/{quote(ODD_FILE, safe='')}")
    assert body == b"text" and "<" not in headers["Content-Disposition"]
    families = text_string_to_metric_families(http(url + "/metrics")[2].decode())
    samples = [sample for family in families for sample in family.samples]
    assert any(s.labels == {"file": ODD_FILE} and s.value == 1 for s in samples)
    assert any(s.labels == {"from": "r", "to": ODD_NODE} for s in samples)
    shown = run("status", "--url", cluster.url).stdout
    assert ODD_FILE in shown and ODD_NODE in shown


def test_names_are_utf_8_in_any_locale(cluster, tmp_path):
    env = ENV | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    (tmp_path / "é").write_bytes(b"accent")
    run("publish", tmp_path / "é", "--url", cluster.url, env=env)
    assert cluster.copy("t", "é").read_bytes() == b"accent"
    assert ODD_NODE in run("status", "--url", cluster.url, env=env).stdout


@pytest.mark.parametrize("name", ["..%2F..%2Fout", "%2E%2E", "a%5Cb", "a%0Ab", "a%00", "x" * 256])
def test_a_name_cannot_leave_the_folder(cluster, name):
    before = set(cluster.data.parent.rglob("*"))
    for url in (cluster.url, cluster.urls["s"]):
        status, _, answer = http(f"{url}/v1/files/{name}", "PUT", b"x")
        assert status in (400, 404), answer
    assert http(f"{cluster.urls['t']}/v1/files/{name}")[0] in (400, 404)
    assert set(cluster.data.parent.rglob("*")) == before


@pytest.mark.parametrize("daemon", ["s", "coordinator"])
def test_a_huge_upload_is_refused_from_its_header(cluster, daemon):
    port = int(url_of(cluster, daemon).rpartition(":")[2])
    with socket.create_connection(("127.0.0.1", port), timeout=30) as connection:
        connection.sendall(
            f"PUT /v1/files/huge HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {TOKEN}\r\n"
            f"Content-Length: {2**40 + 1}\r\n\r\n".encode()
        )
        assert b" 413 " in connection.recv(100)


def test_bad_requests_name_their_fault(cluster, tmp_path):
    for path, body, cause in (
        ("/v1/files/x?budget=lots", b"x", "lots"),
        ("/v1/files/x?bugdet=1", b"x", "bugdet"),
        ("/v1/files/x?digest=00", b"x", "digest"),
        ("/v1/cache", b"{}", "lists the routes of the coordinator"),
        ("/v1/topology", b"source: s\nterminals: [t]\nlinks: 3", "line 3"),
    ):
        status, _, answer = http(cluster.url + path, "PUT", body)
        assert 400 <= status < 500 and cause in json.loads(answer)["error"]
    assert "x" not in [file["name"] for file in rest(cluster.url + "/v1/files")["files"]]
    (tmp_path / "big").write_bytes(CONTENT * 10)
    for url, env, cause in (
        (cluster.url, ENV | {"SKETCHCAST_TOKEN": "wrong"}, "token is wrong"),
        (cluster.urls["t"], ENV, "not the source"),
    ):
        assert cause in run("publish", tmp_path / "big", "--url", url, env=env, check=False).stderr


def dial(cluster, session, **changes):
    config = json.loads((cluster.data / "r" / "node.json").read_text())["config"]
    hello = {
        "protocol": VERSIONS[-1],
        "network": config["network"],
        "tail": "r",
        "head": "t",
    } | changes
    headers = {"Authorization": f"Bearer {TOKEN}"}
    return session.ws_connect(cluster.urls["r"] + "/peer", params=hello, headers=headers)


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"protocol": 1}, 426),
        ({"network": "0" * 16}, 409),
        ({"head": "s"}, 403),
        ({"head": "x"}, 403),
    ],
)
async def test_only_configured_neighbours_of_this_version_may_link(cluster, changes, status):
    async with aiohttp.ClientSession() as session:
        with pytest.raises(aiohttp.WSServerHandshakeError) as refusal:
            await dial(cluster, session, **changes)
    assert refusal.value.status == status


@pytest.mark.parametrize(
    ("messages", "cause"),
    [
        ([b"\xff"], "unknown message kind"),
        ([b"\x04\xc1"], "malformed Need"),
        ([encode(Shortfall(16, b"odd"))], "coding vectors"),
        ([encode(Packet(1, Form.WHOLE, 1))], "out of place"),
        (
            [encode(Manifest("f", Stamp(9, 9), 2**60, bytes(32), Rows()))],
            "malformed",
        ),
        ([encode(Step(99, b"nonsense"))], ""),
        ([bytes(3 << 20)], None),
    ],
)
async def test_a_bad_message_closes_its_link_and_nothing_else(cluster, messages, cause):
    pid = cluster.status("r")["pid"]
    os.kill(real := cluster.status("t")["pid"], signal.SIGSTOP)  # or it would take its link back
    try:
        async with aiohttp.ClientSession() as session, dial(cluster, session) as peer:
            with suppress(ConnectionError):
                for message in messages:
                    await peer.send_bytes(message)
            while (answer := await peer.receive(30)).type == aiohttp.WSMsgType.BINARY:
                pass
    finally:
        os.kill(real, signal.SIGCONT)
    assert cause is None or (answer.data == 1002 and cause in answer.extra)
    eventually(lambda: cluster.status()["ready"])
    cluster.publish("after", repr(cause).encode())
    assert cluster.status("r")["pid"] == pid


def test_no_log_holds_the_token(cluster):
    with socket.create_connection(("127.0.0.1", cluster.port), timeout=30) as connection:
        connection.sendall(f"GET / HTTP/1.1\r\nAuthorization : Bearer {TOKEN}\r\n\r\n".encode())
        assert b" 400 " in connection.recv(100)
    logs = [path.read_text() for path in cluster.data.glob("*/daemon.log")]
    assert len(logs) == 5 and all("listening" in log and TOKEN not in log for log in logs)
    assert all(line[:4].isdigit() for log in logs for line in log.splitlines())
