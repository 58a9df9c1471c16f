"""Caches and replicas that are lost or damaged, and folders that cannot be written."""

import os
import random
import resource
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tests.integration.harness import (
    TOKEN,
    Cluster,
    by_link,
    eventually,
    http,
    rest,
    rewrite_pages,
    run,
)
from tests.integration.networks import network

BASE = random.Random(0).randbytes(4 << 20)
NEXT = rewrite_pages(BASE, 5)
CHAIN = network("s>a a>b b>t1 b>t2", "t1 t2", caches=["a", "b", "t1", "t2"], scheme="paper")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(CHAIN, tmp_path_factory.mktemp("up")) as cluster:
        assert sorted(cluster.status()["plan"]["caches"]) == CHAIN["caches"]
        yield cluster


def whole_links(published):
    return {ends for ends, link in by_link(published).items() if link["form"] == "whole"}


def received(cluster):
    links = ((node, link) for node in cluster.urls for link in cluster.status(node)["links"])
    return {(link["from"], node): link["received"] for node, link in links if link["to"] == node}


def busy_links(cluster, before):
    return {ends for ends, count in received(cluster).items() if count - before[ends] > 1 << 20}


def damage(path):
    with path.open("r+b") as file:
        file.seek(123_456)
        file.write(b"damage")


def test_a_cache_switched_off_changes_only_its_in_links(cluster):
    cluster.publish("switched", BASE)
    rest(cluster.urls["b"] + "/v1/cache", "PUT", b'{"enabled": false}')
    try:
        assert whole_links(cluster.publish("switched", NEXT)) == {("a", "b")}
        assert not (cluster.data / "b" / "cache" / "switched").exists()
    finally:
        rest(cluster.urls["b"] + "/v1/cache", "PUT", b'{"enabled": true}')
    eventually(lambda: all(f["state"] == "current" for f in cluster.status("b")["files"]))
    assert whole_links(cluster.publish("switched", BASE)) == set()


def test_a_lost_cache_is_refilled_by_its_in_neighbour_alone(cluster):
    cluster.publish("lost", BASE)
    before = received(cluster)
    (cluster.data / "b" / "cache" / "lost").unlink()
    cluster.publish("lost", NEXT)
    assert busy_links(cluster, before) == {("a", "b")}
    assert cluster.copy("t1", "lost").read_bytes() == NEXT


def test_a_corrupt_cache_is_mended_by_sketch_before_it_serves_an_empty_terminal(cluster):
    cluster.publish("corrupt", BASE)
    before = received(cluster)
    damage(cluster.data / "b" / "cache" / "corrupt")
    cluster.copy("t1", "corrupt").unlink()
    eventually(lambda: cluster.copy("t1", "corrupt").read_bytes() == BASE)
    assert busy_links(cluster, before) == {("b", "t1")}


def test_a_replica_edited_by_hand_is_never_served_and_is_repaired(cluster):
    cluster.publish("edited", BASE)
    before = received(cluster)
    damage(cluster.copy("t2", "edited"))
    status, _, body = http(cluster.urls["t2"] + "/v1/files/edited")
    assert status == 503 or body == BASE
    eventually(lambda: http(cluster.urls["t2"] + "/v1/files/edited")[2] == BASE)
    assert cluster.copy("t2", "edited").read_bytes() == BASE
    assert busy_links(cluster, before) == set()


@contextmanager
def full_disk(cluster, node):
    """No file of the node may grow past 1 MiB."""
    pid = cluster.status(node)["pid"]
    soft, hard = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (1 << 20, hard))
    try:
        yield "File too large"
    finally:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (soft, hard))


@contextmanager
def read_only(cluster, node):
    folder = cluster.data / node / "files"
    lock, unlock, cause = ["chmod", "a-w"], ["chmod", "u+w"], "Permission denied"
    if os.geteuid() == 0:  # root ignores modes
        lock, unlock, cause = ["chattr", "+i"], ["chattr", "-i"], "Operation not permitted"
    if subprocess.run([*lock, folder], check=False).returncode:
        pytest.skip("this file system cannot make a folder read-only for root")
    try:
        yield f"{cause}: {folder}"
    finally:
        subprocess.run([*unlock, folder], check=True)


@pytest.mark.parametrize("node", ["s", "t1"])
@pytest.mark.parametrize("fault", [full_disk, read_only])
def test_the_old_version_stays_and_the_error_names_the_cause(cluster, tmp_path, fault, node):
    name = f"{fault.__name__} {node}"
    cluster.publish(name, BASE)
    (tmp_path / name).write_bytes(NEXT)
    with fault(cluster, node) as cause:
        done = run("publish", tmp_path / name, "--url", cluster.url, check=False)
        assert done.returncode and cause in done.stderr
        assert cluster.copy("t1", name).read_bytes() == BASE
        if node == "t1":
            assert "node t1" in done.stderr and cluster.copy("t2", name).read_bytes() == NEXT
    if node == "s":
        assert cluster.publish(name, NEXT)["version"] == 2
    eventually(lambda: cluster.copy("t1", name).read_bytes() == NEXT)
    assert not list(cluster.data.rglob(".sketchcast-*"))


def test_two_publishers_at_once_take_turns(cluster):
    contents = [rewrite_pages(BASE, 3, seed) for seed in range(2)]
    with ThreadPoolExecutor(2) as pool:
        answers = list(pool.map(lambda content: cluster.publish("raced", content), contents))
    versions = [answer["version"] for answer in answers]
    assert sorted(versions) == [1, 2]
    assert cluster.copy("t1", "raced").read_bytes() == contents[versions.index(2)]


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("target", ["s", "coordinator"])
def test_a_broken_off_upload_publishes_nothing(cluster, target, chunked):
    name = f"broken-{target}-{chunked}"
    cluster.publish(name, BASE)
    port = int(cluster.urls.get(target, cluster.url).rpartition(":")[2])
    framing = "Transfer-Encoding: chunked" if chunked else f"Content-Length: {len(NEXT)}"
    head = f"PUT /v1/files/{name} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {TOKEN}\r\n"
    body = b"300000\r\n%b\r\n" % NEXT[: 3 << 20] if chunked else NEXT[: 3 << 20]
    with socket.create_connection(("127.0.0.1", port)) as connection:
        connection.sendall(f"{head}{framing}\r\n\r\n".encode() + body)
        connection.shutdown(socket.SHUT_WR)
        assert b" 200 " not in connection.recv(100)
    assert cluster.publish(name, BASE)["version"] == 2
    assert cluster.publish(name, BASE)["version"] == 3


def test_a_taken_port_and_a_folder_in_use_are_refused(cluster, tmp_path):
    def refusal(*arguments):
        done = run(*arguments, check=False)
        assert done.returncode
        return done.stderr

    pid = cluster.status("t1")["pid"]
    assert f"in use by process {pid}" in refusal("node", "--data", cluster.data / "t1", "--port=0")
    assert "in use by process" in refusal("up", "cdn", "--data", cluster.data, "--port=0")
    assert "port is in use" in refusal("node", "--data", tmp_path / "n", "--port", cluster.port)
    assert f"port {cluster.port} is in use" in refusal(
        "up", "cdn", "--data", tmp_path / "u", "--port", cluster.port
    )
