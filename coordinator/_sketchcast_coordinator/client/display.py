"""A daemon's answers, for people."""

from collections.abc import Iterable, Sequence
from typing import Any


def size_text(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def printable(text: str) -> str:
    """Text from another machine must not be able to send escape sequences to the screen."""
    return "".join(c if c.isprintable() or c in "\u200c\u200d" else ascii(c)[1:-1] for c in text)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Columns whose header starts with a space are set to the right."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for name in header:
        table.add_column(
            name.strip(), justify="right" if name[0] == " " else "left", overflow="fold"
        )
    for row in rows:
        table.add_row(*(Text("-" if cell is None else printable(str(cell))) for cell in row))
    console = Console()
    if not console.is_terminal:
        console.width = 1000
    console.print(Text(f"\n{title}", style="bold"), soft_wrap=True)
    console.print(table)


def print_plan(plan: Any, *, with_links: bool = True) -> None:
    outcome = "" if plan["converged"] else ", without converging"
    title = f"Plan: cost {plan['cost']:.5g} after {plan['iterations']} iterations{outcome}; "
    if without := plan.get("without"):
        title += f"made while {_names(without, with_links)} could not be reached; "
    title += f"caches at {_names(plan['caches'], with_links) or 'no node'}"
    if not with_links:
        print(f"\n{title}")
        return
    print_table(
        title,
        ("link", " rate", " capacity", f" stripes of {plan['g']}"),
        (
            (f"{k['from']} -> {k['to']}", f"{k['rate']:.4g}", f"{k['capacity']:g}", k["stripes"])
            for k in plan["links"]
        ),
    )


def _names(nodes: Sequence[str], in_full: bool) -> str:
    return ", ".join(nodes) if in_full or len(nodes) < 5 else f"{len(nodes)} nodes"
