"""The testbed's changing file: a shop's SQLite database, which never outgrows its first size."""

import random
import sqlite3
import time
from pathlib import Path

_ITEM_BYTES = 256
_ORDERS = 2000  # the newest are kept, each in the row of an older one
_SALE_CHANCE = 0.1


class Shop:
    """An open database in write-ahead mode, as an application would hold it."""

    def __init__(self, path: Path, size: int, rng: random.Random) -> None:
        self._rng = rng
        self._database = sqlite3.connect(path)
        self._database.execute("pragma journal_mode = wal")
        if not self._database.execute("select 1 from sqlite_schema").fetchone():
            self._stock(size // _ITEM_BYTES)
        self._items: int = self._database.execute("select max(id) from item").fetchone()[0]

    def trade(self) -> str:
        """Commit a few seconds of business, and say what changed."""
        rng, now = self._rng, int(time.time())
        is_sale = rng.random() < _SALE_CHANCE
        share = rng.uniform(0.003, 0.006) if is_sale else rng.uniform(0.0005, 0.001)
        repriced = rng.sample(range(1, self._items + 1), max(1, int(self._items * share)))
        orders = rng.randint(5, 40)
        with self._database as database:
            database.executemany(
                "update item set cents = ?, changed = ? where id = ?",
                ((self._price(), now, item) for item in repriced),
            )
            last = database.execute("select max(number) from sale").fetchone()[0]
            self._record(range(last + 1, last + 1 + orders))
        return f"{len(repriced)} prices changed and {orders} orders came in"

    def prices(self, count: int) -> list[tuple[int, int]]:
        """The first items, each with its price in cents."""
        return self._database.execute("select id, cents from item limit ?", [count]).fetchall()

    def orders(self) -> list[tuple[int, int]]:
        """The number and the item of each order that is kept, newest first."""
        return self._database.execute("select number, item from sale order by 1 desc").fetchall()

    def close(self) -> None:
        self._database.close()

    def _stock(self, items: int) -> None:
        """One transaction, so a start that is cut short leaves an empty database."""
        self._items, now = items, int(time.time())
        with self._database as database:
            database.execute("begin")
            database.execute(
                "create table item(id integer primary key, cents integer, changed integer,"
                " thumbnail blob)"
            )
            database.execute(
                "create table sale(slot integer primary key, number integer, item integer,"
                " placed integer)"
            )
            database.executemany(
                "insert into item values (?, ?, ?, ?)",
                ((i + 1, self._price(), now, self._rng.randbytes(232)) for i in range(items)),
            )
            self._record(range(_ORDERS))
        self._database.execute("pragma wal_checkpoint(truncate)")

    def _record(self, numbers: range) -> None:
        now = int(time.time())
        self._database.executemany(
            "insert into sale values (?, ?, ?, ?) on conflict(slot) do update"
            " set number = excluded.number, item = excluded.item, placed = excluded.placed",
            ((n % _ORDERS, n, self._rng.randint(1, self._items), now) for n in numbers),
        )

    def _price(self) -> int:
        # SQLite stores all of these in two bytes, so a new price moves no row.
        return self._rng.randrange(199, 30_000, 100)
