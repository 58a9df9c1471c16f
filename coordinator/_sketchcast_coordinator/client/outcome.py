"""What became of a version, in one line for people."""

from collections import Counter
from typing import Any

from _sketchcast_coordinator.client.display import size_text

_WAYS = {
    "unchanged": "unchanged",
    "sketch": "by sketch",
    "aligned": "aligned with the old copy",
    "compressed": "compressed",
    "whole": "whole",
}
_NAMED = 3  # of the terminals that lack a version; the others are counted


def published_line(answer: Any) -> str:
    name, place = answer["name"], _place(answer.get("terminals"))
    if answer.get("kind") == "removed":
        return f"{name} is removed {place}"
    what = "a folder of " if answer.get("kind") == "folder" else ""
    line = f"{name} version {answer['version']} ({what}{size_text(answer['size'])}) is {place}"
    return f"{line}: {cost}" if (cost := _cost(answer)) else line


def _place(terminals: dict[str, str] | None) -> str:
    if terminals is None:  # release 1.0 lists none, and answers only once all have the version
        return "at every terminal"
    if not terminals:  # none has joined, or `--only` leaves the name out at each
        return "at the source alone, as no terminal takes it yet"
    lacking = [
        f"{name} {standing}" for name, standing in sorted(terminals.items()) if standing != "stored"
    ]
    if not lacking:
        return "at every terminal"
    more = f", and {len(lacking) - _NAMED} more" if len(lacking) > _NAMED else ""
    return (
        f"at the source and {len(terminals) - len(lacking)} of {len(terminals)} terminals"
        f" ({', '.join(lacking[:_NAMED])}{more})"
    )


def _cost(answer: Any) -> str:
    """The bytes that the version took. The saving is that of the terminal which needed most."""
    links, terminals = answer["links"], answer.get("terminals", {})
    received: Counter[str] = Counter()
    ways: Counter[str] = Counter()
    for link in links:
        if terminals.get(link["to"]) == "stored":
            received[link["to"]] += link["bytes"]
            ways[_WAYS.get(link.get("way") or link["form"], "as an update")] += link["bytes"]
    parts = []
    if received:
        most, size = max(received.values()), answer["size"]
        parts.append(" or ".join(way for way, _ in ways.most_common()))
        parts.append(f"at most {size_text(most)} to each")
        if most < 0.95 * size:
            parts[-1] += f" ({_percent(1 - most / size)} saved)"
    if links:
        parts.append(f"{size_text(sum(link['bytes'] for link in links))} on all links")
    if "uploaded" in answer:
        parts.append(f"{size_text(answer['uploaded'])} to the source")
    return ", ".join(parts)


def _percent(share: float) -> str:
    """Rounded down, with enough digits that it never reads 100%."""
    digits = 0 if share < 0.99 else 1 if share < 0.999 else 2
    return f"{int(share * 10 ** (digits + 2)) / 10**digits:.{digits}f}%"
