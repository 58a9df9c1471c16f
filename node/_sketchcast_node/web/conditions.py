"""The preconditions of RFC 9110, section 13. A version's entity tag is its digest in hex."""

import re
from dataclasses import dataclass

from aiohttp import web

from _sketchcast_node.web.failure import HttpError

_TAG = re.compile(r'(W/)?"([^"]*)"')


@dataclass(frozen=True)
class _Tags:
    is_any: bool
    values: frozenset[str]

    def match(self, tag: str | None) -> bool:
        return tag is not None and (self.is_any or tag in self.values)


class Conditions:
    """In the methods, `tag` is that of the current version, or None if there is none."""

    def __init__(self, request: web.Request) -> None:
        if "If" in request.headers:
            raise HttpError(400, "the header If is not supported; use If-Match")
        self._match = _tags(request, "If-Match", takes_weak=False)
        self._none_match = _tags(request, "If-None-Match", takes_weak=True)
        date = None if self._match else request.if_unmodified_since
        self.unmodified_since = date.timestamp() if date else None

    def is_expected(self, tag: str | None) -> bool:
        return self._match is None or self._match.match(tag)

    def is_known(self, tag: str | None) -> bool:
        return self._none_match is not None and self._none_match.match(tag)

    def allow_change(self, tag: str | None) -> bool:
        return self.is_expected(tag) and not self.is_known(tag)


def _tags(request: web.Request, header: str, *, takes_weak: bool) -> _Tags | None:
    # aiohttp reads only the first such header, and takes an empty one for none.
    if header not in request.headers:
        return None
    text = ",".join(request.headers.getall(header))
    rest = _TAG.sub("", text).strip(" \t,")
    if rest not in ("", "*") and takes_weak and request.method not in ("GET", "HEAD"):
        # Such a tag would match nothing, and so allow what its sender meant to prevent.
        raise HttpError(400, f"{header} must be * or digests in double quotes")
    values = (value for weak, value in _TAG.findall(text) if takes_weak or not weak)
    return _Tags(rest == "*", frozenset(values))
