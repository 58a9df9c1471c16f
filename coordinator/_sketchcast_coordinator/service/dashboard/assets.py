"""The page and its files. They hold nothing of the cluster, so they need no token."""

from functools import cache
from importlib import resources
from pathlib import PurePath

from aiohttp import web

_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",  # the browser then refuses to parse a string as HTML
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "X-Frame-Options": "DENY",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


async def get_asset(request: web.Request) -> web.Response:
    name = request.match_info.get("name", "index.html")
    if name not in _assets():
        raise web.HTTPNotFound
    media_type = _TYPES[PurePath(name).suffix]
    return web.Response(text=_assets()[name], content_type=media_type, headers=_HEADERS)


@cache
def _assets() -> dict[str, str]:
    files = (resources.files("_sketchcast_coordinator.service.dashboard") / "static").iterdir()
    return {f.name: f.read_text("utf-8") for f in files if PurePath(f.name).suffix in _TYPES}
