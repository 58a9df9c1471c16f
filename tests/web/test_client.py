"""What `publish` says when something stands between it and the source."""

import os
import signal
import ssl
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import trustme

from _sketchcast_coordinator.client.api import Api, RefusedError
from tests.integration.harness import TOKEN, eventually, http, rest, run
from tests.web.hosts import Hosts, answer, chunk, connect, head


@contextmanager
def refusing(status, *, is_secure):
    """A proxy that answers with a page of its own, and hangs up without reading the body."""

    class Refuser(BaseHTTPRequestHandler):
        def do_PUT(self):
            self.send_error(status)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Refuser) as server:
        authority, trust = trustme.CA(), ssl.create_default_context()
        if is_secure:
            own = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
            authority.issue_cert("127.0.0.1").configure_cert(own)
            authority.configure_trust(trust)
            server.socket = own.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.handle_request, daemon=True).start()
        yield Api(f"http{'s' * is_secure}://127.0.0.1:{server.server_port}", "token", trust)


@pytest.mark.parametrize("is_secure", [False, True])
@pytest.mark.parametrize(
    ("status", "cause"), [(413, "limits the size"), (502, "cannot reach"), (404, "check --url")]
)
def test_a_proxys_refusal_in_mid_upload_is_named(status, cause, is_secure):
    with refusing(status, is_secure=is_secure) as api, api.connect() as connection:
        connection.send("PUT", "/v1/files/x", [bytes(20 << 20)] * 5, 100 << 20)
        with pytest.raises(RefusedError, match=cause) as refusal:
            connection.read()
    assert refusal.value.status == status


def test_a_refusal_in_mid_upload_needs_no_waiting(hosts):
    with Api(hosts.urls["t"], TOKEN).connect() as connection:
        connection.send("PUT", "/v1/files/x", [bytes(1 << 20)] * 100_000, 100_000 << 20)
        assert connection.wait(lambda: False)
        with pytest.raises(RefusedError, match="not the source"):
            connection.read()


@pytest.mark.slow
def test_a_slow_link_is_not_taken_for_a_stalled_one(hosts, name, tmp_path):
    """Both the publisher's hop and the link to the terminal take twice the timeout."""
    (path := tmp_path / name).write_bytes(os.urandom(320_000))
    hosts.proxy.rate = 32_000
    try:
        run("publish", path, "--url", hosts.urls["c"], "--timeout=5")
    finally:
        hosts.proxy.rate = None
    assert hosts.copy("t", name).read_bytes() == path.read_bytes()


@pytest.mark.slow
def test_the_coordinator_gives_up_on_a_source_that_is_frozen_or_gone(tmp_path):
    with Hosts(tmp_path) as hosts:
        for number, statuses in (signal.SIGSTOP, {503}), (signal.SIGKILL, {502, 503}):
            hosts.processes["s"].send_signal(number)
            status, _, text = http(hosts.urls["c"] + "/v1/files/x", "PUT", b"x")
            assert status in statuses and b"the source, node s" in text


@pytest.mark.slow
def test_a_distant_source_gets_an_upload_that_keeps_moving(hosts, name):
    hosts.proxy.delay, piece = 2.2, os.urandom(1000)
    try:
        with connect(hosts.urls["c"]) as connection:
            connection.sendall(head(f"/v1/files/{name}?wait=none", "Transfer-Encoding: chunked"))
            for _ in range(30):
                connection.sendall(chunk(piece))
                threading.Event().wait(0.5)
            connection.sendall(chunk(b""))
            status, text = answer(connection)
    finally:
        hosts.proxy.delay = 0
    assert status == 200, text
    assert hosts.copy("s", name).read_bytes() == piece * 30
    eventually(lambda: rest(hosts.urls["c"] + "/v1/status")["ready"])
