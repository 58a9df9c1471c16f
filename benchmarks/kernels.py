"""Speeds of the coding kernels and decoders on one core, beside reed-solomon-leopard.

Times are the least CPU time of a few runs, on 64 MiB held in memory.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import reed_solomon_leopard

from _sketchcast_node.coding import _native
from _sketchcast_node.coding.arrays import Matrix
from _sketchcast_node.coding.decoder import Change, Decoder
from _sketchcast_node.coding.forms import SKETCHED, Code, Form, Rows, derive
from _sketchcast_node.coding.frame import Frame, rotate
from _sketchcast_node.coding.layout import BLOCK_BYTES, LANES, Layout
from _sketchcast_node.coding.network import mix
from benchmarks.goals import Goal

LAYOUT = Layout(64 << 20)
CODE = Code(g=16, salt=1, locator=True)
ROWS = 328  # twice 1% of the blocks
SKETCH = f"sketch, {ROWS} rows"
CHUNK = 256  # blocks in one message of a whole transfer

Work = Callable[[], object]


@dataclass(frozen=True)
class Speeds:
    seconds: dict[str, dict[str, float]]  # by task, then by instruction set, fastest first
    leopard_seconds: float

    @property
    def ratio(self) -> float:
        """How many times faster the sketch is than as many recovery shards."""
        return self.leopard_seconds / next(iter(self.seconds[SKETCH].values()))

    def markdown(self) -> str:
        sets = list(self.seconds[SKETCH])
        table = [["64 MiB, CPU time", *sets], ["---", *["---:"] * len(sets)]]
        for task, times in self.seconds.items():
            table.append([task, *(f"{1000 * times[name]:,.0f} ms" for name in sets)])
        lines = [f"| {' | '.join(cells)} |" for cells in table]
        return "\n".join(lines) + (
            f"\n\nreed-solomon-leopard makes {ROWS} recovery shards of the same data in "
            f"{1000 * self.leopard_seconds:,.0f} ms, {self.ratio:.1f} times the sketch's time.\n"
        )


def measure(_: Path) -> dict[str, Any]:
    speeds = _speeds()
    return {"table": speeds.markdown(), "leopard": speeds.ratio}


def table(results: dict[str, Any]) -> str:
    return results["table"]


def goals(results: dict[str, Any]) -> Iterator[Goal]:
    what = f"reed-solomon-leopard's time over the sketch's, {ROWS} rows"
    yield Goal(what, results["leopard"], "at least", 2)


def _speeds(runs: int = 5) -> Speeds:
    """Time every task on every instruction set of this processor."""
    rng = np.random.default_rng(0)
    data = rng.integers(0, 65536, (LAYOUT.blocks, LANES), np.uint16)
    sets, seconds = _native.instruction_sets(), {}
    for task, work in _tasks(data, rng):
        seconds[task] = {}
        for name in sets:
            _native.use(name)
            seconds[task][name] = _least(work, 1 if name == "portable" else runs)
        _native.use(sets[0])
    shards = [block.tobytes() for block in data]
    return Speeds(seconds, _least(partial(reed_solomon_leopard.encode, shards, ROWS), runs))


def _tasks(data: Matrix, rng: np.random.Generator) -> Iterator[tuple[str, Work]]:
    frame, blocks = Frame.plain(data, LAYOUT), np.arange(LAYOUT.blocks)
    for rows in 16, ROWS, 10 * ROWS:
        yield f"sketch, {rows:,} rows", partial(frame.sketch, 0, rows)
    yield f"locator, {ROWS} rows", partial(derive, frame, Form.LOCATOR, 0, ROWS, CODE)

    def in_chunks(step: Callable[[slice], object]) -> None:
        for start in range(0, LAYOUT.blocks, CHUNK):
            step(slice(start, start + CHUNK))

    vectors = rng.integers(2, 65536, (8, 16), np.uint16)
    yield "rotate", partial(in_chunks, lambda some: rotate(data[some], blocks[some], LAYOUT))
    yield "mix 16 stripes into 8", partial(in_chunks, lambda s: mix(vectors, data[s], LANES // 16))

    for percent in 1, 10:
        count, new = LAYOUT.blocks * percent // 100, data.copy()
        hit = rng.choice(LAYOUT.blocks, count, replace=False)
        new[hit] = rng.integers(0, 65536, (count, LANES), np.uint16)
        located = Rows(count + 2, 2 * count + 2)
        yield f"decode {percent}% of the blocks, with the locator", _decoding(frame, new, located)
        yield f"decode {percent}% of the blocks, without", _decoding(frame, new, Rows(2 * count))
    for count, rows in (1500, 16), (LAYOUT.blocks * BLOCK_BYTES // 200, 480):
        new = data.copy()
        new.flat[rng.choice(new.size, count, replace=False)] ^= 1
        yield f"decode {count:,} scattered symbols by lane", _decoding(frame, new, Rows(rows))


def _decoding(base: Frame, new: Matrix, rows: Rows) -> Work:
    """All that a receiver computes, from sketching its own copy on."""
    forms = zip(SKETCHED, rows, strict=True)
    received = [derive(Frame.plain(new, LAYOUT), form, 0, n, CODE)[:n] for form, n in forms]

    def decode() -> Change:
        change = Decoder(base, 0, CODE).attempt(*received)
        if not isinstance(change, Change):
            raise RuntimeError(f"{rows} did not decode")
        return change

    change = decode()
    new[change.blocks] ^= change.rows
    if not np.array_equal(new, base.data):
        raise RuntimeError(f"{rows} decoded wrongly")
    return decode


def _least(work: Work, runs: int) -> float:
    times = []
    for _ in range(runs):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


if __name__ == "__main__":
    print(_speeds().markdown())
