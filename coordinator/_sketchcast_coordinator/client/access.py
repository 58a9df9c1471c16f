"""How a command finds a daemon and its token: from variables, or from what `serve` recorded.

`serve` leaves one private file for each of its URLs in the user's configuration folder, and names
the newest as the default. A recorded token is only ever sent to the URL that it was recorded for.
"""

import json
import os
import ssl
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from _sketchcast_coordinator.client.api import Api
from _sketchcast_node.errors import SketchcastError
from _sketchcast_node.trust.private import write_private
from _sketchcast_node.web.token import config_folder, find_token

_FORMAT = 1
_DEFAULT = "default"


def connect(url: str) -> Api:
    """Variables come first, then the record of this URL, then the user's token file."""
    record = _read(url)
    has_token = os.environ.get("SKETCHCAST_TOKEN") or os.environ.get("SKETCHCAST_TOKEN_FILE")
    token = record["token"] if record and not has_token else find_token()
    if record and record["url"].startswith("https:") and not os.environ.get("SKETCHCAST_TLS_CA"):
        return Api(record["url"], token, ssl.create_default_context(cadata=record["authority"]))
    return Api(url, token)


def default_url() -> str | None:
    record = _read(_DEFAULT)
    return record["url"] if record else None


def remember(urls: Iterable[str], token: str, authority: str) -> None:
    """Record how to reach a source at these URLs. The first becomes the default."""
    for number, url in enumerate(urls):
        fields = {"format": _FORMAT, "url": url, "token": token, "authority": authority}
        for key in (url,) if number else (url, _DEFAULT):
            write_private(_path(key), json.dumps(fields, indent=1).encode() + b"\n")


def forget(url: str, *, is_fallback: bool) -> None:
    """Another cluster now runs at `url`, so drop what `serve` recorded for that address.

    Commands with no default go to a fallback URL. If this is that one, the default goes too, so
    that they reach the new cluster. A default for any other address stays.
    """
    default = None
    with suppress(SketchcastError):  # the commands that need a damaged record say so
        default = default_url()
    is_default = is_fallback or (default is not None and _path(default) == _path(url))
    for key in (url, _DEFAULT) if is_default else (url,):
        if _path(key).exists():
            _path(key).unlink()


def _path(url: str) -> Path:
    address = url.partition("#")[0].rstrip("/").rpartition("://")[2].lower()
    return config_folder() / "servers" / (quote(address, safe="")[:200] + ".json")


def _read(url: str) -> dict[str, Any] | None:
    try:
        path = _path(url)
        data = path.read_bytes()
    except (OSError, RuntimeError, UnicodeError):  # also a user with no home
        return None
    try:
        record: dict[str, Any] = json.loads(data)
        if record["format"] != _FORMAT:
            raise SketchcastError(f"{path} is from a later release; upgrade sketchcast")
        if not all(isinstance(record[key], str) for key in ("url", "token", "authority")):
            raise TypeError
    except (ValueError, KeyError, TypeError):
        raise SketchcastError(f"{path} is damaged; delete it, and restart `serve`") from None
    # A record for https must not make its token travel in the clear.
    is_other_scheme = "://" in url and not url.startswith(record["url"].partition("/")[0])
    return None if is_other_scheme else record
