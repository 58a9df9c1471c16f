"""How many rows the source pushes with a version."""

from collections.abc import Sequence

from _sketchcast_node.coding.forms import Rows
from _sketchcast_node.coding.layout import Layout

HISTORY = 3
_LEAST = Rows(sketch=4, locator=64)  # enough to learn the size of a change, and carry a small one

# A push is wasted if the file has changed entirely. This keeps that case within 1.15 times its
# size, and a larger change gains little from saving one round trip.
_MOST_PUSHED = 0.105


def auto_budget(history: Sequence[Rows], layout: Layout) -> Rows:
    """What recent versions needed, erring on the side where a miss is cheap.

    `history` is empty unless a sketch was the cheapest way last time. Then nothing is pushed, and
    each terminal finds out for itself.
    """
    if not history:
        return Rows()
    wish = _from_history(history)
    most = int(_MOST_PUSHED * layout.blocks_in(0))
    return Rows(min(wish.sketch, most), min(wish.locator, 2 * most))


def _from_history(history: Sequence[Rows]) -> Rows:
    last = history[-1]
    alike = [rows for rows in history if bool(rows.locator) == bool(last.locator)]
    low, high = min(rows.sketch for rows in alike), max(rows.sketch for rows in alike)
    if not last.locator:
        # By lane, a receiver that is short can only guess by how much, so push a little more.
        sketch = min(high, low + low // 4 + 4) * 21 // 20 + 2
        locator = 0
    else:
        # By block, the locator gives the exact top-up, so push less unless the need is steady.
        steady = len(alike) > 1 and high <= low * 1.03 + 1
        sketch = high if steady else min(low, max(low * 2 // 3, _LEAST.sketch))
        locator = max(_LEAST.locator, max(rows.locator for rows in alike) * 3 // 2)
    return Rows(sketch, locator)
