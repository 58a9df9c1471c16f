"""Where the cluster's token is found. Imports nothing heavy."""

import os
from pathlib import Path

from _sketchcast_node.errors import SketchcastError


def config_folder() -> Path:
    return Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config", "sketchcast")


def token_path() -> Path:
    return Path(os.environ.get("SKETCHCAST_TOKEN_FILE") or config_folder() / "token")


def find_token(*, create: bool = False) -> str:
    """The token from SKETCHCAST_TOKEN or else the token file, which `create` makes if need be."""
    if token := os.environ.get("SKETCHCAST_TOKEN", "").strip():
        return _checked(token, "SKETCHCAST_TOKEN")
    path = token_path()
    if create and not path.exists():
        _create(path)
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        raise SketchcastError(
            f"no token: set SKETCHCAST_TOKEN to the cluster's token, or put it in {path};"
            " `sketchcast serve` and `sketchcast up` do that for you on their own machine"
        ) from None
    encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    return _checked(data.decode(encoding, "replace").strip(), str(path))


def new_token() -> str:
    return os.urandom(24).hex()


def _create(path: Path) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = path.with_name(f".{new_token()}")
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            print(new_token(), file=file, flush=True)
            os.fsync(file.fileno())
        path.hardlink_to(draft)
    except FileExistsError:
        pass  # another process was quicker, and its token stands
    finally:
        draft.unlink(missing_ok=True)


def _checked(token: str, origin: str) -> str:
    if not (token and token.isascii() and token.isprintable() and len(token) <= 1024):
        raise SketchcastError(f"the token in {origin} must be 1 to 1024 printable ASCII characters")
    return token
