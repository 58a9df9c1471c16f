"""What the generated files, the programs in the containers and deploy/Dockerfile agree on."""

LOCAL_IMAGE = "sketchcast:local"
USER_ID = 10001
PORT = 8700  # of every daemon, inside its container
DATA = "/data"
TOKEN_FOLDER = "/token"
TOKEN_FILE = f"{TOKEN_FOLDER}/token"
FEEDER_PULSE = "pulse"  # a file in the feeder's folder, touched after each delivery

# Linux takes no environment variable of 128 KiB or more, so a large topology takes several.
_VARIABLE_BYTES = 100_000


def topology_variable(index: int) -> str:
    return f"TOPOLOGY_{index + 1}" if index else "TOPOLOGY"


def split_topology(text: str) -> dict[str, str]:
    """Variables that hold `text` between them, in whole lines."""
    parts, size = [list[str]()], 0
    for line in text.splitlines(keepends=True):
        size += len(line.encode())
        if size > _VARIABLE_BYTES:
            parts.append([])
            size = len(line.encode())
        parts[-1].append(line)
    return {topology_variable(index): "".join(part) for index, part in enumerate(parts)}
