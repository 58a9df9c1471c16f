"""Requests to the source of a fleet."""

import json
from typing import Any

from _sketchcast_coordinator.client.access import connect
from _sketchcast_coordinator.client.api import RefusedError
from _sketchcast_node.errors import SketchcastError

_PATIENCE_SECONDS = 60  # a revocation waits for the fleet to confirm


def ask_source(url: str, method: str, path: str, fields: dict[str, Any] | None = None) -> Any:
    api, body = connect(url), fields and json.dumps(fields).encode()
    try:
        return api.request(method, f"/fleet/v1/{path}", body or None, _PATIENCE_SECONDS)
    except RefusedError as error:
        if error.status == 404 and "openapi.json" in str(error):  # no such route
            raise SketchcastError(
                f"{api.url} is not a fleet's source; only `sketchcast serve` has invites, and a"
                " cluster with a topology file changes its nodes there"
            ) from error
        raise
