"""Putting users' text into YAML, so that every reader takes it as that same text."""

from collections.abc import Iterable

from _sketchcast_coordinator.topology.writing import quoted


def literal(text: str) -> str:
    """Compose expands `$NAME`, and Kubernetes `$(NAME)` in arguments. Both read `$$` as `$`."""
    return text.replace("$", "$$")


def arguments(values: Iterable[str], indent: int) -> str:
    """The lines of a list of command-line arguments."""
    return "\n".join(f"{' ' * indent}- {quoted(literal(value))}" for value in values)


def block(text: str, indent: int) -> str:
    """A block scalar of printable lines, for a key that stands two columns left of `indent`."""
    header = "|2" if text.startswith(" ") else "|"
    return "\n".join([header, *(" " * indent + line for line in text.splitlines())])
