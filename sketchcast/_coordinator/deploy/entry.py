"""The start of a daemon under Compose: settle the token and the topology, then run `sketchcast`.

A Compose file has no portable way to carry another file, so the topology comes in variables.
"""

import os
import sys
import tempfile
from itertools import count, takewhile
from pathlib import Path

from _sketchcast_coordinator.deploy.container import topology_variable
from _sketchcast_node.errors import SketchcastError, describe
from _sketchcast_node.web.token import find_token, token_path
from sketchcast.__main__ import main as run_sketchcast


def main() -> None:
    try:
        token = find_token(create=True)
        if topology := _topology():
            _show_token(token)
            path = Path(tempfile.gettempdir(), "topology.yaml")
            path.write_text(topology, encoding="utf-8")
            os.environ["SKETCHCAST_TOPOLOGY"] = str(path)
    except (SketchcastError, OSError) as error:
        sys.exit(f"Error: {describe(error)}")
    run_sketchcast()


def _topology() -> str:
    names = takewhile(os.environ.__contains__, map(topology_variable, count()))
    return "".join(os.environ[name] for name in names)


def _show_token(token: str) -> None:
    """Users read the token from its file, so one that came from SKETCHCAST_TOKEN goes there too."""
    path = token_path()
    if not path.exists() or path.read_text().strip() != token:
        with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as draft:
            print(token, file=draft)
        Path(draft.name).replace(path)


if __name__ == "__main__":
    main()
