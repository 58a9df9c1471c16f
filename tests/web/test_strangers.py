"""A caller without the token costs a daemon little, and keeps nobody else out."""

import gzip
import os
import re
import socket
import ssl
import threading
import time
from collections import deque
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
import trustme

from _sketchcast_coordinator.client.api import Api, RefusedError
from tests.integration.harness import ENV, PROGRAM, TOKEN, eventually, http, rest
from tests.web.hosts import Hosts, answer, chunk, connect, daemon, head

BOMB = gzip.compress(bytes(10 << 20), 9) * 200  # 2 MB that inflate to 2 GB
GZIPPED = head("/v1/files/x", "Content-Encoding: gzip", f"Content-Length: {len(BOMB)}", token="no")
CRUMBS = head("/v1/files/x", "Transfer-Encoding: chunked", token="no") + chunk(b"x") * 300_000
NUISANCES = [
    GZIPPED + BOMB,
    CRUMBS,
    head("/openapi.json", method="GET", token="no") * 1000,
    head("/metrics", method="GET", token="no") * 1000,
    b"GET / HTTP/1.1\r\nMalformed : header\r\n\r\n",
]


def cpu_seconds(process):
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def bother(url, request):
    with suppress(OSError), connect(url) as connection:
        connection.settimeout(5)
        connection.sendall(request)
        while connection.recv(1 << 16):
            pass


@pytest.mark.parametrize("which", "sc")
def test_nothing_is_inflated_parsed_or_rebuilt_for_a_stranger(hosts, which):
    url, process = hosts.urls[which], hosts.processes[which]
    for path in ("/openapi.json", "/metrics"):
        assert http(url + path, token=None)[0] == 200
    before = cpu_seconds(process)
    with connect(url) as connection:
        connection.sendall(GZIPPED + BOMB)
        assert answer(connection)[0] == 401
    for request in NUISANCES * 3:
        bother(url, request)
    for _ in range(40):
        assert http(url + "/openapi.json", token=None)[0] == 200
    assert cpu_seconds(process) - before < 0.5  # each kind alone would take seconds


def test_only_the_token_keeps_a_connection_open(hosts):
    for token, is_kept in (TOKEN, True), ("wrong", False):
        with connect(hosts.urls["t"]) as connection:
            request = head("/healthz", method="GET", token=token)
            connection.sendall(request[:-3])
            time.sleep(0.05)  # so that the end of the head spans two reads
            connection.sendall(request[-3:] + request)
            connection.settimeout(None if is_kept else 30)
            received = b""
            while received.count(b'"ok"') < 2 and (more := connection.recv(1000)):
                received += more
            assert received.count(b'"ok"') == 1 + is_kept


@pytest.mark.slow
def test_a_connection_that_says_nothing_is_closed(hosts):
    with connect(hosts.urls["c"]) as silent, connect(hosts.urls["s"]) as hesitant:
        hesitant.sendall(b"GET /healthz HT")
        for connection in silent, hesitant:
            with suppress(ConnectionResetError):
                assert connection.recv(1) == b""


@contextmanager
def besieged(urls, seconds):
    """Every nuisance in a loop, and up to 300 connections that hardly speak, at each URL."""
    deadline, ended = time.monotonic() + seconds, threading.Event()

    def repeat(act, *arguments):
        for _ in range(20_000):
            if ended.wait(0.002) or time.monotonic() > deadline:
                return
            with suppress(OSError):
                act(*arguments)

    def loiter(url, held):
        held.append(connection := connect(url))
        connection.sendall(b"G" * (connection.fileno() % 2))
        if len(held) > 300:
            held.popleft().close()

    crowds = {url: deque() for url in urls}
    jobs = [(bother, url, request) for url in urls for request in NUISANCES]
    jobs += [(loiter, url, crowd) for url, crowd in crowds.items()]
    threads = [threading.Thread(target=repeat, args=job) for job in jobs]
    for thread in threads:
        thread.start()
    try:
        eventually(lambda: all(len(crowd) >= 300 for crowd in crowds.values()))
        yield
        assert time.monotonic() < deadline
    finally:
        ended.set()
        for thread in threads:
            thread.join()
        for crowd in crowds.values():
            for connection in crowd:
                connection.close()


@pytest.mark.slow
def test_daemons_with_few_descriptors_work_on_among_strangers(tmp_path):
    program = ["prlimit", "--nofile=96:96", *PROGRAM]
    with Hosts(tmp_path, program=program) as hosts:
        with besieged([hosts.urls["c"], hosts.urls["s"]], seconds=90):
            for number in range(3):
                assert rest(hosts.urls["c"] + "/v1/status")["ready"]
                content = os.urandom(3_000_000)
                assert rest(hosts.urls["c"] + "/v1/files/f", "PUT", content)["version"] > number
                assert hosts.copy("t", "f").read_bytes() == content
        for name in "cs":
            assert len((tmp_path / f"{name}.log").read_text().splitlines()) < 50


def test_tls_takes_a_renewed_certificate_and_tells_of_a_wrong_token(tmp_path):
    def certify():
        authority, context = trustme.CA(), ssl.create_default_context()
        authority.configure_trust(context)
        issued = authority.issue_cert("127.0.0.1")
        issued.cert_chain_pems[0].write_to_path(tmp_path / "cert")
        return context, lambda: issued.private_key_pem.write_to_path(tmp_path / "key")

    first, write_key = certify()
    write_key()
    files = "--tls-cert", tmp_path / "cert", "--tls-key", tmp_path / "key"
    with daemon(log := tmp_path / "log", ENV, "node", "--data", tmp_path / "n", "--port=0", *files):
        url = eventually(lambda: re.search(r"https://\S+", log.read_text()))[0]
        second, write_key = certify()
        assert Api(url, "", first).request("GET", "/healthz")  # half of a renewal changes nothing
        write_key()
        assert Api(url, "", second).request("GET", "/healthz")

        with Api(url, "wrong", second).connect() as connection:
            connection.send("PUT", "/v1/files/x", [bytes(1 << 20)] * 10_000, 10_000 << 20)
            with pytest.raises(RefusedError, match="token is wrong"):
                connection.read()
            assert connection.sent < 200 << 20
        with pytest.raises(RefusedError, match="https://"):
            Api(url.replace("https", "http"), TOKEN).request("GET", "/v1/status")


def test_the_logged_url_of_an_ipv6_address_works(tmp_path):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("no IPv6")
    with daemon(log := tmp_path / "log", ENV, "node", "--data", tmp_path, "--port=0", "--host=::1"):
        url = eventually(lambda: re.search(r"http://\S+", log.read_text()))[0]
        assert url.startswith("http://[::1]:") and Api(url, "").request("GET", "/healthz")
