"""All that a request says about its body is honoured or refused, at either daemon."""

import base64
import gzip
import hashlib
import json
import lzma
import random
import socket
import zlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from _sketchcast_node.web import sparse
from _sketchcast_node.web.codings import Decoder, zstd
from _sketchcast_node.web.failure import HttpError
from tests.integration.harness import http
from tests.web.hosts import answer, chunk, connect, head

CONTENT = random.Random(0).randbytes(20_000) + bytes(1_100_000)
GZIP = gzip.compress(CONTENT)
PACKERS = {"gzip": gzip.compress, "deflate": zlib.compress, "zstd": zstd.compress}


def b64(algorithm, data=CONTENT):
    return base64.b64encode(hashlib.new(algorithm, data).digest()).decode()


def coded(coding):
    return {"Content-Encoding": coding}


REFUSED = [
    (400, CONTENT, {"Content-Range": "bytes 2000000-3119999/3120000"}),
    (400, CONTENT, {"Range": "bytes=5-"}),
    (400, CONTENT, {"Upload-Offset": "5"}),
    (400, CONTENT, {"Upload-Complete": "?0"}),
    (400, CONTENT, {"Trailer": "Content-Digest"}),
    (400, GZIP[:-4], coded("gzip")),
    (400, GZIP[:9000], coded("gzip")),
    (400, GZIP + b"more", coded("gzip")),
    (400, b"", coded("gzip")),
    (400, CONTENT, coded("x-gzip")),
    (400, zlib.compress(CONTENT)[:-1], coded("deflate")),
    (400, zstd.compress(CONTENT)[:-1], coded("zstd")),
    (415, lzma.compress(b"x"), coded("xz")),
    (415, GZIP, coded("gzip, aws-chunked")),
    (415, CONTENT, {"Content-Transfer-Encoding": "base64"}),
    (415, CONTENT, {"Content-Type": "Multipart/Form-Data; boundary=x"}),
    (415, CONTENT, {"Content-Type": "multipart/related; boundary=x"}),
    (415, CONTENT, {"Content-Type": "application/x-sketchcast-extents-2"}),
    (400, sparse.EXTENT.pack(5, 0) + b"more", {"Content-Type": sparse.MEDIA_TYPE}),
    (400, sparse.EXTENT.pack(0, 9) + b"less", {"Content-Type": sparse.MEDIA_TYPE}),
    (400, CONTENT[1:], {"Content-MD5": b64("md5")}),
    (400, CONTENT[1:], {"Content-Digest": f"sha-256=:{b64('sha256')}:"}),
    (400, CONTENT, {"Repr-Digest": f"sha-256=:{b64('sha256')}:, sha-512=:{b64('sha256')}:"}),
    (400, CONTENT[1:], {"Digest": f"SHA={b64('sha1')}"}),
    (400, CONTENT, {"Content-Digest": "unheard-of=:AAAA:"}),
    (400, CONTENT, {"Content-MD5": "not base64 é"}),
    (400, CONTENT, {"X-Checksum-Sha256": "0" * 64}),
    (400, GZIP, coded("gzip") | {"Content-Digest": f"sha-256=:{b64('sha256')}:"}),
]
TAKEN = [
    (GZIP, coded("X-Gzip")),
    (gzip.compress(CONTENT[:5]) + gzip.compress(CONTENT[5:]), coded("gzip")),
    (zlib.compress(CONTENT, wbits=-15), coded("deflate")),
    (zstd.compress(GZIP), coded("gzip, identity, zstd")),
    (CONTENT, {"Content-MD5": b64("md5"), "Digest": f"unixsum=1,SHA-512={b64('sha512')}"}),
    (CONTENT, {"X-Checksum-Sha256": hashlib.sha256(CONTENT).hexdigest()}),
    (CONTENT, {"Content-Type": "multipart/related"}),
    (
        GZIP,
        coded("gzip")
        | {"Content-Digest": f"sha-256=:{b64('sha256', GZIP)}:"}
        | {"Unencoded-Digest": f"sha-256=:{b64('sha256')}:"},
    ),
]


def test_a_body_that_is_not_what_its_headers_say_is_refused(hosts, url, name):
    for status, body, headers in REFUSED:
        got, _, text = http(f"{url}/v1/files/{name}", "PUT", body, headers)
        assert (got, "error" in json.loads(text)) == (status, True), headers
    assert name not in hosts.names()


def test_codings_are_undone_and_true_checksums_pass(hosts, url, name):
    for number, (body, headers) in enumerate(TAKEN):
        status, _, text = http(f"{url}/v1/files/{name}{number}", "PUT", body, headers)
        assert status == 200, (headers, text)
        assert hosts.copy("t", f"{name}{number}").read_bytes() == CONTENT


def test_a_body_whose_framing_is_unsound_is_refused(hosts, url, name):
    chunked = "Transfer-Encoding: chunked"
    for status, headers, body in (
        (411, [], b""),
        (400, ["Transfer-Encoding: gzip, chunked"], chunk(GZIP) + chunk(b"")),
        (400, [chunked], chunk(b"good") + b"not a length\r\n"),
        (400, [chunked], chunk(b"and then silence")),
    ):
        with connect(url) as connection:
            connection.sendall(head(f"/v1/files/{name}?timeout=2", *headers) + body)
            assert answer(connection)[0] == status
    assert name not in hosts.names()


def test_an_upload_of_unknown_length_counts_only_if_it_ends(hosts, url, name):
    start = head(f"/v1/files/{name}", "Transfer-Encoding: chunked") + chunk(CONTENT)
    for cut_off in (start, head(f"/v1/files/{name}", "Content-Length: 9") + b"less"):
        with connect(url) as connection:
            connection.sendall(cut_off)
            connection.shutdown(socket.SHUT_WR)
            assert b" 200 " not in connection.recv(100)
    with connect(url) as connection:
        connection.sendall(start + chunk(b"end") + chunk(b""))
        assert json.loads(answer(connection)[1])["version"] == 1
    assert hosts.copy("t", name).read_bytes() == CONTENT + b"end"


def test_the_body_is_asked_for_only_if_it_can_be_taken(url, name):
    headers = "Content-Length: 4", "Expect: 100-continue"
    for extra, token, status in ((), "wrong", b" 401 "), (['If-Match: "0"'], None, b" 412 "):
        with connect(url) as connection:
            token = {"token": token} if token else {}
            connection.sendall(head(f"/v1/files/{name}", *headers, *extra, **token))
            assert status in connection.recv(20)
    with connect(url) as connection:
        connection.sendall(head(f"/v1/files/{name}", *headers))
        assert connection.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        connection.sendall(b"body")
        assert answer(connection)[0] == 200


def test_losing_the_source_in_mid_upload_publishes_no_fragment(hosts, name):
    hosts.proxy.cut_at = 3_000_000
    with connect(hosts.urls["c"]) as connection:
        start = head(f"/v1/files/{name}", "Transfer-Encoding: chunked")
        connection.sendall(start + chunk(CONTENT) * 8 + chunk(b""))
        status, text = answer(connection)
    assert status == 502 and b"publish again" in text
    assert name not in hosts.names()


def test_small_bodies_are_read_by_the_same_rules(hosts):
    target, body = hosts.urls["t"] + "/v1/cache", b'{"enabled": true}'
    for status, sent, headers in (
        (200, gzip.compress(body), coded("gzip")),
        (400, gzip.compress(body)[:-1], coded("gzip")),
        (413, gzip.compress(body + b" " * (5 << 20)), coded("gzip")),
        (400, body, {"Content-Range": "bytes 0-16/99"}),
        (400, body, {"Content-MD5": b64("md5")}),
        (412, body, {"If-None-Match": "*"}),
    ):
        assert http(target, "PUT", sent, headers)[0] == status
    assert http(hosts.urls["c"] + "/v1/topology", "PUT", GZIP[:-1], coded("gzip"))[0] == 400


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.sampled_from(sorted(PACKERS)),
    st.lists(
        st.tuples(st.binary(max_size=9), st.sampled_from([1, 300_000])), min_size=1, max_size=3
    ),
    st.integers(1, 500),
    st.booleans(),
)
def test_a_decoder_gives_all_in_bounded_pieces_or_refuses(coding, parts, step, is_cut):
    members = [unit * count for unit, count in parts]
    packed = b"".join(map(PACKERS[coding], members))[: -1 if is_cut else None]
    decoder = Decoder(coding)
    pieces = list(decoder.decode(packed[at : at + step] for at in range(0, len(packed), step)))
    assert all(0 < len(piece) <= 1 << 20 for piece in pieces)
    if is_cut:
        with pytest.raises(HttpError, match="cut off"):
            decoder.finish()
    else:
        decoder.finish()
        assert b"".join(pieces) == b"".join(members)
