"""What the testbed's shop makes from its database: a file that shifts, and a folder."""

from collections.abc import Sequence
from pathlib import Path

_PAGE_ITEMS = 100
_RECEIPTS = 50  # of the newest orders


def write_catalog(path: Path, prices: Sequence[tuple[int, int]]) -> None:
    """A price with more or fewer digits than before shifts all the lines after it."""
    lines = (f"{item},item {item},{cents / 100:.2f}\n" for item, cents in prices)
    _update(path, "id,name,price\n" + "".join(lines))


def write_site(
    top: Path, prices: Sequence[tuple[int, int]], orders: Sequence[tuple[int, int]]
) -> None:
    """Some pages change, new receipts come and old ones go. `orders` has the newest first."""
    files = {}
    for start in range(0, len(prices), _PAGE_ITEMS):
        rows = (
            f"<li>item {item}: {cents / 100:.2f}</li>\n"
            for item, cents in prices[start : start + _PAGE_ITEMS]
        )
        files[top / "pages" / f"{start // _PAGE_ITEMS}.html"] = f"<ul>\n{''.join(rows)}</ul>\n"
    for number, item in orders[:_RECEIPTS]:
        files[top / "receipts" / f"{number}.txt"] = f"Order {number}: one of item {item}\n"
    for path in {*top.glob("*/*")} - files.keys():
        path.unlink()
    for path, text in files.items():
        _update(path, text)


def _update(path: Path, text: str) -> None:
    if not path.exists() or path.read_text() != text:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
