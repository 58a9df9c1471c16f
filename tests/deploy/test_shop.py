import random
import sqlite3
from contextlib import closing

from _sketchcast_coordinator.deploy.shop import Shop
from _sketchcast_node.capture.snapshot import snapshot


def state(path):
    with snapshot(path) as taken:
        return taken.size, taken.digest


def test_the_database_keeps_changing_through_a_restart_and_does_not_grow(tmp_path):
    path, states = tmp_path / "shop.db", []
    for seed in range(2):
        with closing(Shop(path, 1 << 20, random.Random(seed))) as shop:
            for _ in range(5):
                for _ in range(15):
                    shop.trade()
                states.append(state(path))
    sizes, digests = zip(*states, strict=True)
    assert len(set(digests)) == 10
    assert 1 << 20 <= min(sizes) <= max(sizes) <= min(sizes) + 4 * 4096
    with closing(sqlite3.connect(path)) as database:
        count, newest = database.execute("select count(*), max(number) from sale").fetchone()
    assert count == 2000
    assert newest > 2 * count
