"""The status of a cluster or a node, for people and for `status --check`.

A large cluster gets one line for each terminal and one for each name. What needs attention comes
last, where it is still on the screen.
"""

import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from _sketchcast_coordinator.client.display import (
    print_plan,
    print_table,
    printable,
    size_text,
)

_MANY = 40  # rows; a longer table of details is replaced by a summary
_NAMES_IN_A_LINE = 3


def print_status(status: Any) -> None:
    nodes = status["nodes"]
    _print_nodes(nodes)
    if plan := status.get("plan"):
        print_plan(plan, with_links=len(plan["links"]) <= _MANY)
    _print_files(status)
    if "current" in status:
        _print_terminals(status)
    errors = list(_errors(nodes))
    if len(errors) > _MANY:
        errors[_MANY:] = [f"and {len(errors) - _MANY} more errors; --json has them all"]
    print("", *map(printable, errors), sep="\n")
    if "current" in status:
        print(verdict(status))


def verdict(status: Any) -> str:
    terminals = _terminals(status)
    if behind := sum(bool(node["behind"]) for node in terminals.values()):
        verb = "is" if behind == 1 else "are"
        return f"{behind} of {_count(len(terminals), 'terminal')} {verb} behind."
    if not status["current"]:
        return "The source does not answer, so the newest versions are not known."
    if not terminals:
        return "There is no terminal yet."
    return "Every terminal holds the newest version of everything."


def shortcomings(status: Any) -> Iterator[str]:
    """A line for each terminal that is not known to hold the newest version of everything."""
    now, listed = _now(status), {file["name"] for file in status["files"]}
    for name, node in _terminals(status).items():
        if behind := node["behind"]:
            parts = [
                f"{file} ({_count(count, 'version')})"
                if file in listed
                else f"the removal of {file}"
                for file, count in behind.items()
            ]
            line = f"{name} lacks {_some(parts)}"
            if not node["pid"]:
                line += f"; {node['state']}, last seen: {_seen(node, now)}"
            causes = (f["error"] for f in node["files"] if f["error"] and f["name"] in behind)
            if cause := next(causes, None) or (node["pid"] and node["error"]):
                line += f"; {cause}"
            yield printable(line)


def _terminals(status: Any) -> dict[str, Any]:
    return {name: node for name, node in status["nodes"].items() if node["role"] == "terminal"}


def _print_nodes(nodes: Any) -> None:
    title = "Nodes"
    if len(nodes) > _MANY:
        ready = sum(node["state"] == "ready" for node in nodes.values())
        title = f"Nodes: {ready} of {len(nodes)} are ready. The source, and relays that are not"
        nodes = {
            name: node
            for name, node in nodes.items()
            if node["role"] == "source" or (node["role"] == "relay" and node["state"] != "ready")
        }
    _print_filled(
        title,
        ("node", "role", "state", " kappa", " delta", " pid", "url"),
        (
            (
                *(name, node["role"], node["state"]),
                None if node["kappa"] is None else f"{node['kappa']:.2f}",
                "1, off"
                if node["delta"] and not node["caching"] and node["pid"]
                else node["delta"],
                *(node["pid"], node["url"]),
            )
            for name, node in nodes.items()
        ),
    )


def _print_files(status: Any) -> None:
    copies = [
        (name, file)
        for name, node in status["nodes"].items()
        for file in node["files"]
        if node["role"] != "relay" or node["caching"] or file["error"]
    ]
    if len(copies) > _MANY and "current" in status:
        _print_names(status)
        return
    _print_filled(
        "Files",
        ("file", "node", " version", " size", "state", "way", " cost", " saved"),
        (
            (_label(file), node, file["version"], _size(file["size"]), file["state"], *_cost(file))
            for node, file in sorted(copies, key=lambda copy: copy[1]["name"])
        ),
    )


def _print_names(status: Any) -> None:
    """Each name's way and cost are those of a typical terminal."""
    terminals = _terminals(status).values()
    behind = Counter(name for node in terminals for name in node["behind"])
    updates: dict[str, list[Any]] = {}
    for node in terminals:
        for file in node["files"]:
            if file["way"] and file["name"] not in node["behind"]:
                updates.setdefault(file["name"], []).append(file)
    rows = []
    for file in status["files"]:
        costs = sorted(updates.get(file["name"], []), key=lambda copy: copy["bytes"] or 0)
        typical = _cost(costs[len(costs) // 2] if costs else {})
        rows.append(
            (_label(file), file["newest"], _size(file["size"]), behind[file["name"]], *typical)
        )
    header = ("file", " version", " size", " terminals behind", "way", " cost", " saved")
    _print_filled("Files", header, rows)


def _print_terminals(status: Any) -> None:
    def row(name: str, node: Any) -> Sequence[object]:
        lag = error = None
        if versions := sum(node["behind"].values()):
            lag = f"{_count(versions, 'version')}, {_duration(node['behind_seconds'])}"
        if node["last_error"]:
            error = f"{_duration(now - node['last_error_at'])} ago: {node['last_error'][:200]}"
        return name, node["state"], _versions(node, names), lag, _seen(node, now), error

    def trouble(node: Any) -> tuple[bool, bool, bool]:
        return bool(node["behind"]), node["state"] != "ready", bool(node["last_error"])

    now, names = _now(status), [file["name"] for file in status["files"]]
    terminals = sorted(_terminals(status).items(), key=lambda item: trouble(item[1]))
    header = ("terminal", "state", " version", "behind", "last seen", "last error")
    _print_filled("Terminals", header, (row(*terminal) for terminal in terminals))


def _errors(nodes: Any) -> Iterator[str]:
    """What is wrong now. Nodes with the same error share a line."""
    where: dict[str, list[str]] = {}
    for name, node in nodes.items():
        errors = [
            f"{file['name']} failed: {file['error']}" for file in node["files"] if file["error"]
        ]
        for error in filter(None, (node.get("error"), *errors)):
            where.setdefault(error, []).append(name)
    return (f"{_some(names)}: {error}" for error, names in where.items())


def _print_filled(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A table without the columns that are empty, or nothing if it has no rows."""
    if table := list(rows):
        used = [i for i in range(len(header)) if any(row[i] is not None for row in table)]
        print_table(title, [header[i] for i in used], ([row[i] for i in used] for row in table))


def _versions(node: Any, names: Sequence[str]) -> str | None:
    """The version that it holds of each name. With many names, only how many are current."""
    held = {file["name"]: file["version"] for file in node["files"]}
    if len(names) <= _NAMES_IN_A_LINE:
        return ", ".join(str(held.get(name) or "-") for name in names) or None
    taken = [name for name in names if held.get(name) or name in node["behind"]]
    return f"{sum(name not in node['behind'] for name in taken)} of {len(taken)} current"


def _cost(file: Any) -> tuple[str | None, str | None, str | None]:
    count, size = file.get("bytes"), file.get("size")
    saved = (
        f"{int(1000 * (1 - count / size)) / 10:g}%"
        if count is not None and size and count < size
        else None
    )
    return file.get("way"), _size(count), saved


def _label(file: Any) -> str:
    return str(file["name"]) + ("/" if file.get("kind") == "folder" else "")


def _now(status: Any) -> float:
    """The time by the coordinator's clock: a connected node is always last seen just now."""
    times = [node["last_seen"] for node in status["nodes"].values() if node["pid"]]
    return float(max(times, default=time.time()))


def _seen(node: Any, now: float) -> str:
    if node["pid"]:
        return "now"
    return f"{_duration(now - node['last_seen'])} ago" if node["last_seen"] else "never"


def _duration(seconds: float) -> str:
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds // length:.0f} {unit}"
    return f"{max(seconds, 0):.0f} s"


def _size(count: int | None) -> str | None:
    return None if count is None else size_text(count)


def _count(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _some(items: Sequence[str]) -> str:
    more = len(items) - _NAMES_IN_A_LINE
    return ", ".join(items[:_NAMES_IN_A_LINE]) + (f" and {more} more" if more > 0 else "")
