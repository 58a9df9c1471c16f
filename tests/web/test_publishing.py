"""Conditions, waiting, modes and removal, at either daemon."""

import json
import os
import signal
import stat
from contextlib import ExitStack
from email.utils import formatdate
from time import time

from blake3 import blake3

from tests.integration.harness import eventually, http, rest
from tests.web.hosts import answer, connect, head


def tag(content):
    return f'"{blake3(content).hexdigest()}"'


def test_a_false_condition_changes_nothing(hosts, url, name):
    target = f"{url}/v1/files/{name}"
    assert http(target, "PUT", b"old", {"If-Match": "*"})[0] == 412
    assert http(target, "PUT", b"old", {"If-None-Match": "*"})[0] == 200
    for status, condition in (
        (412, {"If-None-Match": "*"}),
        (412, {"If-None-Match": f'"other", W/{tag(b"old")}'}),
        (400, {"If-None-Match": tag(b"old").strip('"')}),
        (412, {"If-Match": tag(b"other")}),
        (412, {"If-Match": "W/" + tag(b"old")}),
        (412, {"If-Match": ""}),
        (412, {"If-Unmodified-Since": formatdate(time() - 3600, usegmt=True)}),
        (400, {"If": "(<urn:uuid:0>)"}),
    ):
        for method in ("PUT", "DELETE"):
            assert http(target, method, b"new", condition)[0] == status, condition
    assert hosts.copy("t", name).read_bytes() == b"old"
    later = {"If-Unmodified-Since": formatdate(time() + 3600, usegmt=True)}
    assert http(target, "PUT", b"new", later)[0] == 200
    assert http(target, "DELETE", None, {"If-Match": f'"other", {tag(b"new")}'})[0] == 200


def test_of_several_uploads_under_one_condition_exactly_one_wins(hosts, url, name):
    condition = "If-None-Match: *"
    for turn in (b"a", b"b"):
        with ExitStack() as stack:
            racers = {turn + b"%d" % n: stack.enter_context(connect(url)) for n in range(4)}
            for connection in racers.values():  # each passes the check before its body
                headers = condition, "Content-Length: 2", "Expect: 100-continue"
                connection.sendall(head(f"/v1/files/{name}", *headers))
                assert b" 100 " in connection.recv(100)
            for content, connection in racers.items():
                connection.sendall(content)
            statuses = {content: answer(connection)[0] for content, connection in racers.items()}
        assert sorted(statuses.values()) == [200, 412, 412, 412]
        winner = min(statuses, key=statuses.get)
        assert hosts.copy("t", name).read_bytes() == winner
        condition = f"If-Match: {tag(winner)}"


def test_a_mode_reaches_new_copies_and_outlasts_a_put_without_one(hosts, url, name):
    rest(f"{url}/v1/files/{name}?mode=700", "PUT", b"one")
    rest(f"{url}/v1/files/{name}", "PUT", b"two")
    hosts.copy("t", name).unlink()
    eventually(hosts.copy("t", name).exists)
    assert {stat.S_IMODE(hosts.copy(node, name).stat().st_mode) for node in "st"} == {0o700}


def test_a_bad_parameter_is_named(url):
    for query in ("mode=4755", "mode=8", "mode=", "wait=some", "wait=all&wait=none", "timeout=nan"):
        status, _, text = http(f"{url}/v1/files/x?{query}", "PUT", b"x")
        assert status == 400 and query.partition("=")[0] in json.loads(text)["error"]


def test_a_name_can_be_removed_and_published_again(hosts, url, name):
    target = f"{url}/v1/files/{name}"
    assert http(target, "DELETE")[0] == 404
    first = rest(target, "PUT", b"text " * 10_000)
    assert (first["terminals"], first["links"][0]["way"]) == ({"t": "stored"}, "compressed")
    assert http(target, "DELETE", None, {"Range": "bytes=0-1"})[0] == 400
    removed = rest(target, "DELETE")
    assert (removed["kind"], removed["terminals"]) == ("removed", {"t": "stored"})
    assert not hosts.copy("s", name).exists() and not hosts.copy("t", name).exists()
    assert http(f"{hosts.urls['t']}/v1/files/{name}")[0] == http(target, "DELETE")[0] == 404
    assert http(target, "PUT", b"again", {"If-None-Match": "*"})[0] == 200
    assert hosts.copy("t", name).read_bytes() == b"again"


def test_the_answer_says_which_terminal_lacks_the_version(hosts, name):
    target = f"{hosts.urls['c']}/v1/files/{name}"
    os.kill(hosts.processes["t"].pid, signal.SIGSTOP)
    try:
        at_once = rest(target + "?wait=none", "PUT", b"one")
        assert hosts.copy("s", name).read_bytes() == b"one"
        status, _, text = http(target + "?timeout=2", "PUT", b"two")
    finally:
        os.kill(hosts.processes["t"].pid, signal.SIGCONT)
    failed = json.loads(text)
    assert (at_once["terminals"], at_once["error"]) == ({"t": "behind"}, None)
    assert (status, failed["version"]) == (504, 2) and "has not reached t" in failed["error"]
    assert failed["terminals"]["t"] in ("behind", "offline")
    eventually(lambda: hosts.copy("t", name).read_bytes() == b"two")
