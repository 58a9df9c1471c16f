"""The checksums that a request's headers give for its body."""

import base64
import hashlib
import zlib
from collections.abc import Iterator
from contextlib import suppress

from aiohttp import web

from _sketchcast_node.web.failure import HttpError

# These list `algorithm=value` pairs: RFC 9530, its predecessor RFC 3230, and Google's storage.
_LISTS = ("content-digest", "repr-digest", "unencoded-digest", "digest", "x-goog-hash")
# These end in the algorithm's name, as `Content-MD5` and `X-Checksum-Sha256` do.
_PREFIXES = ("content-", "x-checksum-", "x-amz-checksum-", "x-amz-content-")
_ALGORITHMS = ("md5", "sha1", "sha256", "sha384", "sha512", "crc32")
_UNCHECKABLE = ("crc32c", "crc64nvme")


class _Crc32:
    def __init__(self) -> None:
        self._value = 0

    def update(self, data: bytes) -> None:
        self._value = zlib.crc32(data, self._value)

    def digest(self) -> bytes:
        return self._value.to_bytes(4)


class Checksum:
    """One claim of one header. `value` is in base64 or in hex."""

    def __init__(self, header: str, algorithm: str, value: str) -> None:
        self._header, self._algorithm, self._value = header, algorithm, value
        self.is_of_decoded = header.lower() == "unencoded-digest"  # else of the bytes as sent
        self._hasher = (
            _Crc32() if algorithm == "crc32" else hashlib.new(algorithm, usedforsecurity=False)
        )

    def update(self, data: bytes) -> None:
        self._hasher.update(data)

    def finish(self) -> None:
        digest = self._hasher.digest()
        with suppress(ValueError):
            if self._value.lower() == digest.hex() or digest == base64.b64decode(
                self._value + "=="
            ):
                return
        raise HttpError(400, f"the body does not have the {self._algorithm} of {self._header}")


def checksums(request: web.Request) -> list[Checksum]:
    """Refuses a header of which nothing can be checked, since its sender relies on the check."""
    found: dict[tuple[str, str, str], None] = {}
    for header in dict.fromkeys(request.headers):
        claims = list(_claims(header.lower(), ",".join(request.headers.getall(header))))
        known = [(header, name, value) for name, value in claims if name in _ALGORITHMS]
        if claims and not known:
            raise HttpError(400, f"cannot check {header[:80]}; give a sha-256 or a sha-512")
        found |= dict.fromkeys(known)
    if len(found) > 16:
        raise HttpError(400, "a request may give at most 16 checksums")
    return [Checksum(*claim) for claim in found]


def _claims(header: str, text: str) -> Iterator[tuple[str, str]]:
    if header in _LISTS:
        for item in text.split(","):
            name, _, value = item.partition(";")[0].partition("=")
            name = name.strip().lower().replace("-", "")
            yield "sha1" if name == "sha" else name, value.strip(' :"')
    elif header.startswith(_PREFIXES) and text != "UNSIGNED-PAYLOAD":
        name = header.rpartition("-")[2]
        if name in _ALGORITHMS or name in _UNCHECKABLE:
            yield from ((name, value.strip()) for value in text.split(","))
