"""How a request is refused."""

from collections.abc import Mapping

from _sketchcast_node.errors import SketchcastError


class HttpError(SketchcastError):
    def __init__(self, status: int, message: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.status, self.headers = status, dict(headers or {})
