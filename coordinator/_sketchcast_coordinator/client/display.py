"""A daemon's answers, for people."""

from collections.abc import Iterable, Sequence
from typing import Any


def size_text(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def published_line(answer: Any) -> str:
    total, size = sum(link["bytes"] for link in answer["links"]), answer["size"]
    busiest = max((link["bytes"] for link in answer["links"]), default=0)
    return (
        f"{answer['name']} version {answer['version']} ({size_text(size)}) is at every terminal:"
        f" {size_text(total)} on all links, {size_text(busiest)} on the busiest"
    )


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
        table.add_row(*(Text("-" if cell is None else str(cell)) for cell in row))
    console = Console()
    if not console.is_terminal:
        console.width = 1000
    console.print(Text(f"\n{title}", style="bold"), soft_wrap=True)
    console.print(table)


def print_plan(plan: Any) -> None:
    outcome = "" if plan["converged"] else ", without converging"
    print_table(
        f"Plan: cost {plan['cost']:.5g} after {plan['iterations']} iterations{outcome};"
        f" caches at {', '.join(plan['caches']) or 'no node'}",
        ("link", " rate", " capacity", f" stripes of {plan['g']}"),
        (
            (f"{k['from']} -> {k['to']}", f"{k['rate']:.4g}", f"{k['capacity']:g}", k["stripes"])
            for k in plan["links"]
        ),
    )


def print_status(status: Any) -> None:
    nodes = status["nodes"]
    print_table(
        "Nodes",
        ("node", "role", "state", " kappa", " delta", " pid", "url"),
        (
            (
                *(name, node["role"], node["state"]),
                None if node["kappa"] is None else f"{node['kappa']:.2f}",
                "1, off" if node["delta"] and not node["caching"] else node["delta"],
                *(node["pid"], node["url"]),
            )
            for name, node in nodes.items()
        ),
    )
    if status.get("plan"):
        print_plan(status["plan"])
    copies = sorted(
        (
            (file["name"], name, file)
            for name, node in nodes.items()
            for file in node["files"]
            if node["role"] != "relay" or node["caching"] or file["error"]
        ),
        key=lambda copy: copy[0],
    )
    if copies:
        print_table(
            "Files",
            ("file", "node", " version", " size", "state"),
            (
                (
                    *(name, node, file["version"]),
                    None if file["size"] is None else size_text(file["size"]),
                    f"failed: {file['error']}" if file["error"] else file["state"],
                )
                for name, node, file in copies
            ),
        )
    for node in nodes.values():
        if node.get("error"):
            print(node["error"])
